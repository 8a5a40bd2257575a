"""Writing users' files."""

import os
import re
import secrets
import shutil
from pathlib import Path

from varflow_model.errors import InputError

# What each extension that we write holds, and any other extension for the same format.
_WRITTEN = {
    ".html": ("an HTML page", ".htm"),
    ".json": ("JSON",),
    ".csv": ("comma-separated text",),
    ".m": ("a MATPOWER case",),
    ".toml": ("a study file",),
}
_KNOWN_FORMAT = re.compile(
    r"\.(html?|pdf|docx?|odt|rtf|md|pptx?|png|jpe?g|svg"
    r"|json|csv|tsv|xls[xm]?|ods|parquet|xml|ya?ml|toml|zip|gz|pkl|p|db"
    r"|m|mat|rawx?|sav|cdf|[xj]iidm|uct|pwb|pfd)"
)


def is_known_format(extension: str) -> bool:
    return bool(_KNOWN_FORMAT.fullmatch(extension))


def check_extension(path: str | os.PathLike[str], extension: str) -> None:
    """Refuse a name that promises another format than the one that is written."""
    (what, *others), given = _WRITTEN[extension], Path(path).suffix.lower()
    if is_known_format(given) and given not in (extension, *others):
        problem = f"would hold {what}, not {given}: end its name with {extension}"
        if (extension, given) == (".html", ".pdf"):
            problem += ". A browser can print that to PDF"
        raise InputError(os.fspath(path), problem)


def same_file(one: Path, other: Path) -> bool:
    """Also through links, and where names differ only in a case that the disk ignores."""
    try:
        return one.is_file() and one.samefile(other)
    except (OSError, ValueError):
        return False


def write_atomically(path: Path, content: str | bytes) -> None:
    """A failure leaves what was at `path` as it was."""
    data = content.encode(errors="replace") if isinstance(content, str) else content
    try:
        target = Path(os.path.realpath(path))
        if path.exists() and not path.is_file():  # Such as a pipe, which cannot be replaced.
            path.write_bytes(data)
            return
        draft = target.with_name(f".varflow-{secrets.token_hex(6)}.tmp")
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(str(path), why_not_written(error)) from None


def why_not_written(error: OSError) -> str:
    """Windows says no more than "Permission denied" of a file that Excel has open."""
    hint = ". Is it open in another program?" if isinstance(error, PermissionError) else ""
    return f"cannot be written: {error.strerror}{hint}"
