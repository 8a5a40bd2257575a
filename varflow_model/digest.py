"""Telling whether two studies pose the same problem, whatever their present settings."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ControlRange:
    """The range over which a tap or a shunt was searched, and a hash of the rest of the control."""

    name: str
    lower: float
    upper: float
    digest: str
