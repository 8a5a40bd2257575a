"""ZIP archives, and folders that stand for them."""

import io
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath

from varflow._files.text import MEGABYTE, read_bytes
from varflow_model.errors import InputError

MAX_UNPACKED_BYTES = 1000 * MEGABYTE
_DEEPEST = 2
"""Each profile of CGMES is often zipped once more."""
_DAMAGED = zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError, EOFError, ValueError


def pack(files: Mapping[str, bytes]) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def pack_folder(folder: Path, max_bytes: int) -> bytes:
    files = sorted(each for each in folder.iterdir() if each.suffix.lower() in (".xml", ".zip"))
    return pack({each.name: read_bytes(each, max_bytes) for each in files if each.is_file()})


def unpack(archive: bytes) -> list[tuple[str, bytes]]:
    """The name and the content of each file, with those of the archives within it."""
    found, waiting, room = [], [(archive, 1)], MAX_UNPACKED_BYTES
    for data, depth in waiting:
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as files:
                entries = [entry for entry in files.infolist() if _is_content(entry)]
                room -= sum(entry.file_size for entry in entries)
                contents = [(e.filename, files.read(e)) for e in entries] if room >= 0 else []
        except _DAMAGED as error:
            raise InputError("", f"is not a readable ZIP archive: {error}") from None
        if room < 0:
            limit = f"{MAX_UNPACKED_BYTES / MEGABYTE:g} MB"
            raise InputError("", f"is larger than the limit of {limit} once unpacked")
        for name, content in contents:
            if _is_archive(name, depth):
                waiting.append((content, depth + 1))
            else:
                found.append((name, content))
    return found


def repack(archive: bytes, change: Callable[[str, bytes], bytes], depth: int = 1) -> bytes:
    """The archive with each of the files that `unpack` gives passed through `change`."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(buffer, "w") as new:
        for entry in old.infolist():
            name, content = entry.filename, old.read(entry)
            if _is_content(entry):
                is_nested = _is_archive(name, depth)
                content = repack(content, change, depth + 1) if is_nested else change(name, content)
            new.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _is_content(entry: zipfile.ZipInfo) -> bool:
    """macOS adds a hidden file for each that it zips."""
    return not (entry.is_dir() or PurePosixPath(entry.filename).name.startswith("."))


def _is_archive(name: str, depth: int) -> bool:
    return name.lower().endswith(".zip") and depth < _DEEPEST
