"""A grid as its file gave it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from varflow_model.grid import Grid

APPROXIMATED = "approximated: "
"""Begins each warning about something that could change a verdict."""

_OF_OPERATORS = ("psse", "psse-rawx", "xiidm", "jiidm", "ucte", "cgmes")


class SourceFile(NamedTuple):
    form: str
    """powerio's name for its format, or "matpower" or "cgmes"."""
    data: bytes


@dataclass(frozen=True, eq=False)
class Case:
    """The grid that the services see, and the rest of what its file held.

    Attributes:
        struct: What to save as a MATPOWER case, with the fields that the model has no use for,
            such as costs and areas. Its buses, generators and branches are in the grid's order.
        warnings: What was approximated or left out.
        source: The file itself, to write results back into. None for a case dict or a saved
            result.
    """

    grid: Grid
    struct: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    source: SourceFile | None = field(default=None, repr=False)

    @property
    def lists_controls(self) -> bool:
        """Its format describes tap changers and shunt sections, so any others do not exist."""
        return bool(self.source and self.source.form in (*_OF_OPERATORS, "pandapower-json"))

    @property
    def is_operators(self) -> bool:
        """Its format is of tools that hold generators to their Q limits unless told not to."""
        return bool(self.source and self.source.form in (*_OF_OPERATORS, "ieee-cdf"))
