"""pypowsybl, which is an extra."""

import logging
from typing import Any, Protocol, runtime_checkable

from varflow_model.errors import InputError


@runtime_checkable
class PowsyblNetwork(Protocol):
    """Its class is known by what it does, so that nothing imports pypowsybl to ask."""

    def save_to_string(self, format: str) -> str: ...

    def update_ratio_tap_changers(self, df: Any) -> None: ...


def import_pypowsybl(place: str, need: str) -> Any:
    # With no handler, its warning about its own missing extras would reach standard error.
    if not (log := logging.getLogger("powsybl")).handlers:
        log.addHandler(logging.NullHandler())
    try:
        import pypowsybl
    except ImportError:
        raise InputError(place, f"{need} needs pypowsybl: pip install 'varflow[cgmes]'") from None
    return pypowsybl
