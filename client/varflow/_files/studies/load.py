"""Loading a study."""

from typing import Any

from varflow._files.studies.building import CaseSource, build_study
from varflow._files.studies.study import Study

Source = CaseSource | Study


def load_study(source: Source, *, case: CaseSource | None = None, **keys: Any) -> Study:
    """Load a bundled study by name, a TOML study file, or a bare case.

    A case is a grid file, a PYPOWER dict, a pandapower net, a pypowsybl network or a study's
    `grid`. A bare one gets its generator voltages, taps and shunts as controls, with default
    ranges that the study's `assumptions` state. Raises `InputError` if anything in it is wrong.
    `case`, such as a new snapshot, replaces the one that a study names.

    `keys` are a study file's, and replace the source's. A section is a dict, and keeps the keys
    that it does not name: `load_study("ieee30", load_scale=1.1, limits={"max_moves": 5})`.
    """
    return Study._of(build_study(source, True, case, keys))


def load_grid_study(source: Source) -> Study:
    """As `load_study`, but a bare case gets no controls."""
    return Study._of(build_study(source, False, None, {}))
