"""The hook by which a notebook shows a result as HTML."""

from collections.abc import Callable
from typing import ClassVar


class Displayed:
    _to_html: ClassVar[Callable[[object], str | None]] = staticmethod(lambda _: None)
    """The client, which has the layouts, replaces it."""

    def _repr_html_(self) -> str | None:
        return Displayed._to_html(self)
