"""A method's settings: declared once, and from that listed, checked and read from text."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from varflow_model.errors import Faults

T = TypeVar("T")


@dataclass(frozen=True)
class Parameter(ABC, Generic[T]):
    """As an attribute of a `Tunable`, it reads as the value that the user chose."""

    default: T
    summary: str

    def __get__(self, instance: object, owner: type) -> T:
        return self.default

    @property
    @abstractmethod
    def allowed(self) -> str: ...

    @abstractmethod
    def parse(self, text: str) -> T | None:
        """None if the text is not an allowed value."""


@dataclass(frozen=True)
class Number(Parameter[float]):
    least: float = 0
    most: float = 1

    @property
    def allowed(self) -> str:
        return f"a number from {self.least:g} to {self.most:g}"

    def parse(self, text: str) -> float | None:
        return _number(text, self.least, self.most)


@dataclass(frozen=True)
class Count(Parameter[int]):
    least: int = 1
    most: int = 1_000_000

    @property
    def allowed(self) -> str:
        return f"a whole number from {self.least:,} to {self.most:,}"

    def parse(self, text: str) -> int | None:
        value = _number(text, self.least, self.most)
        return int(value) if value is not None and value.is_integer() else None


@dataclass(frozen=True)
class Choice(Parameter[str]):
    names: Collection[str]

    @property
    def allowed(self) -> str:
        return f"one of {', '.join(self.names)}"

    def parse(self, text: str) -> str | None:
        return text if text in self.names else None


def _number(text: str, least: float, most: float) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if least <= value <= most else None


class Tunable:
    """What `varflow methods` lists of a method, however it searches."""

    summary: ClassVar[str]
    source: ClassVar[str] = ""
    default_population: ClassVar[int] = 50
    """0 if `usual_population` works it out."""
    default_iterations: ClassVar[int] = 250
    most_population: ClassVar[int] = 10_000

    def __init__(self, **parameters: float | str) -> None:
        self.configure({name: str(value) for name, value in parameters.items()})

    def configure(self, parameters: Mapping[str, str]) -> None:
        declared, faults = self.declared(), Faults()
        for name, text in parameters.items():
            if name not in declared:
                known = ", ".join(declared) or "none"
                faults.add("parameters", f"the method has no parameter {name!r}; it has {known}")
            elif (value := declared[name].parse(text)) is None:
                faults.add(f"parameters.{name}", f"must be {declared[name].allowed}, not {text!r}")
            else:
                setattr(self, name, value)
        faults.raise_any()

    @classmethod
    def declared(cls) -> dict[str, Parameter[object]]:
        return {
            name: value
            for base in reversed(cls.__mro__)
            for name, value in vars(base).items()
            if isinstance(value, Parameter)
        }

    def usual_population(self, dimension: int) -> int:
        return self.default_population

    def check(self, population: int) -> None:
        """Raise an `InputError` if parameters that are each allowed do not go together."""
