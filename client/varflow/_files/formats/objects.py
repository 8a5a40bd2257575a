"""Grids that the caller holds in memory: PYPOWER's, pandapower's, pypowsybl's, or our own."""

from collections.abc import Mapping

from varflow._files.cases.case import Case, SourceFile
from varflow._files.cases.struct import case_from_struct, struct_from_grid
from varflow._files.formats.powsybl.library import PowsyblNetwork
from varflow._files.formats.reading import read_source
from varflow_model.arrays import copied
from varflow_model.errors import InputError
from varflow_model.grid import MAX_ROWS, Grid


def is_pandapower_net(source: object) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def case_from_object(source: object) -> Case:
    """It is read as the file that its own tool would save, so later changes to it do not show."""
    if isinstance(source, Grid):
        grid = source._with_state(**{name: copied(getattr(source, name)) for name in MAX_ROWS})
        return Case(grid, struct_from_grid(grid))
    if isinstance(source, PowsyblNetwork):
        return _from_text(source.save_to_string("XIIDM"), "xiidm")
    if is_pandapower_net(source):
        import pandapower

        return _from_text(pandapower.to_json(source), "pandapower-json")
    if isinstance(source, Mapping):
        return case_from_struct(source, "case")
    kinds = "a bundled name, a path, a case dict, a pandapower net or a pypowsybl network"
    raise InputError("study", f"must be {kinds}, not {type(source).__name__}")


def _from_text(text: str, form: str) -> Case:
    return read_source(SourceFile(form, text.encode(errors="replace")), "case")
