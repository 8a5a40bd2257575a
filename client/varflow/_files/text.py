"""The one place that opens users' files and decodes their text."""

import codecs
import locale
import re
import stat
from pathlib import Path
from typing import NamedTuple

from varflow._files.overwriting import check_not_an_output
from varflow_model.errors import InputError

MEGABYTE = 1_000_000
MAX_NESTING = 32
"""Of cells, structs, brackets or elements, in any file. Parsers recurse into each."""

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "is a workbook or ZIP archive, not text: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is an Office document, not text: save it as CSV or plain text",
    b"\x1f\x8b": "is compressed, not text: unpack it first",
}
# Python holds an undecodable byte as a surrogate. Windows-1252 is its likeliest meaning.
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


class Text(NamedTuple):
    """A file's text, with "\\n" line ends.

    `guessed` says that the file was not Unicode. Its digits and punctuation are still right, but
    accented or Asian letters may not be: a reader that keeps any should call `warnings`.
    """

    text: str
    guessed: bool = False

    def warnings(self, kept: str) -> tuple[str, ...]:
        """What to tell the user, given the names that were kept from this text."""
        if self.guessed and not kept.isascii():
            return ("the file is not Unicode, so letters in names may be wrong: save it as UTF-8",)
        return ()


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The content of a file or pipe. A file past the limit is refused unread."""
    check_not_an_output(path)
    too_large = InputError(str(path), f"is larger than the limit of {max_bytes / MEGABYTE:g} MB")
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise OSError(0, "it is a folder")
        if status.st_size > max_bytes:
            raise too_large
        with path.open("rb") as file:
            data = file.read() if stat.S_ISREG(status.st_mode) else file.read(max_bytes + 1)
    except InputError:
        raise
    except (FileNotFoundError, ValueError):
        raise InputError(str(path), "there is no such file") from None
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None
    if len(data) > max_bytes:
        raise too_large
    return data


def read_text(path: Path, max_bytes: int) -> Text:
    return decode(read_bytes(path, max_bytes), str(path))


def decode(data: bytes, place: str) -> Text:
    """Text in UTF-8, UTF-16 or UTF-32, marked or not, or in a legacy code page."""
    for start, problem in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(place, problem)
    encoding = unicode_form(data)
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = _guess(data, encoding), True
    # DOS ends a file with Ctrl-Z, and joining files leaves marks in the middle.
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if "\x00" in text:
        raise InputError(place, "is not a text file")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError(place, "is empty")
    return Text(text, guessed)


def as_read(part: str) -> str:
    """Part of a file that was decoded byte for byte, as `decode` would most likely have read it."""
    return part.translate(_STRAY_BYTES)


def unicode_form(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself by the zero half of each ASCII character.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _guess(data: bytes, encoding: str) -> str:
    if encoding != "utf-8":
        return data.decode(encoding, "replace")
    try:
        return data.decode(locale.getencoding())  # On Windows, the user's own code page.
    except (UnicodeDecodeError, LookupError):
        return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)


def without_xml_declaration(text: str) -> str:
    """Once the text is decoded, the encoding that it declares is no longer true."""
    return re.sub(r"^\s*<\?xml[^>]*>", "", text)


def printable(text: str, most: int = 400) -> str:
    """For a message that quotes a file or another program."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= most else text[: most - 3] + "..."
