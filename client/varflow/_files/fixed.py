"""Problems cannot be changed once they are loaded, and say so."""

from typing import ClassVar

from varflow_api.display import Displayed


class Fixed(Displayed):
    """Setting an attribute that would change nothing is an error. Only the labels can be set."""

    _INSTEAD: ClassVar[str]
    """How to get a changed copy, with {} for the attribute."""

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_") and name not in ("name", "assumptions", "warnings"):
            kind, call = type(self).__name__, self._INSTEAD.format(name)
            raise AttributeError(f"{kind}.{name} cannot be set: {call} gives a changed copy")
        super().__setattr__(name, value)
