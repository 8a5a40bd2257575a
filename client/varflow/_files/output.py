"""Writing users' files."""

import os
import secrets
import shutil
from pathlib import Path

from varflow_model.errors import InputError


def write_atomically(path: Path, text: str) -> None:
    """A failure leaves what was at `path` as it was."""
    try:
        target = Path(os.path.realpath(path))
        if path.exists() and not path.is_file():  # Such as a pipe, which cannot be replaced.
            path.write_text(text, "utf-8", "replace")
            return
        draft = target.with_name(f".varflow-{secrets.token_hex(6)}.tmp")
        try:
            with draft.open("x", encoding="utf-8", errors="replace", newline="\n") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(str(path), f"cannot be written: {error.strerror}") from None
