"""Keeping a command's outputs from replacing any file that it reads."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from varflow._files.output import same_file
from varflow_model.errors import InputError

_outputs: ContextVar[tuple[tuple[str, Path], ...]] = ContextVar("outputs", default=())


@contextmanager
def writing(flag: str, path: Path) -> Iterator[None]:
    """Declare an output, so that reading that file in the block is refused before any work."""
    token = _outputs.set((*_outputs.get(), (flag, path)))
    try:
        yield
    finally:
        _outputs.reset(token)


def check_not_an_output(path: Path) -> None:
    for flag, output in _outputs.get():
        if same_file(output, path):
            problem = f"is read by this command, and {flag} would overwrite it: name another file"
            raise InputError(str(path), problem)
