"""pypowsybl's networks as XIIDM, in the latest version of it that powerio reads."""

import logging
import re
from typing import Any, Protocol, runtime_checkable

from varflow._files.text import without_xml_declaration
from varflow_model.errors import InputError

_LATEST = 17
"""The minor version. Left to itself, each pypowsybl writes its own latest."""
_VERSION = re.compile(r'''/schema/iidm/1_(\d+)["']|^\s*\{\s*"version"\s*:\s*"1\.(\d+)"''')


@runtime_checkable
class PowsyblNetwork(Protocol):
    """pypowsybl is an extra, so its class is known by what it does."""

    def save_to_string(self, format: str, parameters: dict[str, str]) -> str: ...

    def update_ratio_tap_changers(self, df: Any) -> None: ...


def import_pypowsybl(source: str, need: str) -> Any:
    # With no handler, its warning about its own missing extras would reach standard error.
    if not (log := logging.getLogger("powsybl")).handlers:
        log.addHandler(logging.NullHandler())
    try:
        import pypowsybl
    except ImportError:
        raise InputError(source, f"{need}: pip install 'varflow[cgmes]'") from None
    return pypowsybl


def as_xiidm(network: PowsyblNetwork) -> str:
    """PowSyBl raises an error if the network has something that this version cannot hold."""
    return network.save_to_string("XIIDM", {"iidm.export.xml.version": f"1.{_LATEST}"})


def in_a_readable_version(text: str, form: str) -> tuple[str, str]:
    """XIIDM or JIIDM text and its form: as they are, unless the version is too late."""
    found = _VERSION.search(text[:20_000])
    if not found or (minor := int(found[1] or found[2])) <= _LATEST:
        return text, form
    advice = f"is IIDM 1.{minor}: save it as 1.{_LATEST}, or install a pypowsybl that reads it"
    pypowsybl = import_pypowsybl("", advice)
    try:
        utf8 = without_xml_declaration(text)
        return as_xiidm(pypowsybl.network.load_from_string(f"grid.{form}", utf8)), "xiidm"
    except pypowsybl.PyPowsyblError as error:
        raise InputError("", f"{advice}. This one says: {str(error)[:200]!r}") from None
