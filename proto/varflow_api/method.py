"""A search method's description, as `v1/method.proto` defines it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ParameterInfo:
    name: str
    summary: str
    default_value: str
    allowed: str


@dataclass(frozen=True)
class MethodInfo:
    name: str
    summary: str
    source: str
    population: int
    iterations: int
    parameters: tuple[ParameterInfo, ...]
    is_default: bool
