"""A grid as its file gave it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from varflow_model.grid import Grid

_OF_OPERATORS = ("psse", "psse-rawx", "xiidm", "jiidm", "ucte", "cgmes", "powerfactory")

Cell = tuple[int | str, ...]
"""The address of one value in a file, in a form that the format's writer knows."""


class TargetCell(NamedTuple):
    """It holds a regulator's target, or an end of its dead band: (target + offset) * scale."""

    cell: Cell
    scale: float = 1.0
    offset_pu: float = 0.0


def band_cells(lower: Cell | None, upper: Cell | None, width_pu: float) -> tuple[TargetCell, ...]:
    """For a file that gives a dead band by its ends, in p.u."""
    if lower is None or upper is None:
        return ()
    return TargetCell(lower, offset_pu=-width_pu / 2), TargetCell(upper, offset_pu=width_pu / 2)


class Origin(NamedTuple):
    """Where a file holds one device's setting."""

    values: tuple[Cell, ...] = ()
    """Each holds the setting times `scale`."""
    scale: float = 1.0
    position: Cell | None = None
    """It holds the number of the device's position."""
    targets: tuple[TargetCell, ...] = ()


class SourceFile(NamedTuple):
    form: str
    """A key of `formats.reading.FORMATS`."""
    data: bytes
    path: Path | None = None
    member: str = ""
    """Its name in the ZIP archive at `path`, if it came from one."""


@dataclass(frozen=True, eq=False)
class Case:
    """The grid that the services see, and the rest of what its file held.

    Attributes:
        struct: What to save as a MATPOWER case, with the fields that the model has no use for,
            such as costs. Its buses, generators and branches are in the grid's order.
        warnings: What was approximated or left out.
        source: The file itself, to write results back into. None for a case dict or a saved
            result.
        origins: For "generators", "branches" and "shunts": one for each row of that table.
        options: The study keys that the file itself sets, such as `q_limits`.
    """

    grid: Grid
    struct: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    source: SourceFile | None = field(default=None, repr=False)
    origins: Mapping[str, Sequence[Origin]] = field(default_factory=dict, repr=False)
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def lists_controls(self) -> bool:
        """Its format describes tap changers and shunt sections, so any others do not exist."""
        return bool(self.source and self.source.form in (*_OF_OPERATORS, "pandapower-json"))

    @property
    def is_operators(self) -> bool:
        """Its format is of tools that hold generators to their Q limits unless told not to."""
        return bool(self.source and self.source.form in (*_OF_OPERATORS, "ieee-cdf"))
