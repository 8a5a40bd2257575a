"""What another tool gives."""

from typing import NamedTuple


class PeerSolution(NamedTuple):
    loss_mw: float
    vm_pu: dict[int, float]
    """By our number, for the buses that the tool has too. 0 where it does not energise one."""


class Unsolved(Exception):
    """The tool cannot read the file, or finds no solution."""
