"""A result written into the user's own file. Only the settings change: all else keeps its bytes."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from varflow._files.cases.case import SourceFile
from varflow._files.output import check_extension, is_known_format
from varflow._files.write_back import cgmes, pandapower, raw, ucte, xiidm
from varflow._files.write_back.changes import Changes
from varflow._files.write_back.edits import in_text
from varflow_model.errors import InputError


class Writer(NamedTuple):
    name: str
    extensions: tuple[str, ...]
    write: Callable[[bytes, Changes], bytes]


WRITERS = {
    "psse": Writer("PSS/E RAW", (".raw",), in_text(raw.edits)),
    "xiidm": Writer("XIIDM", (".xiidm", ".iidm", ".xml"), in_text(xiidm.edits)),
    "ucte": Writer("UCTE", (".uct", ".ucte"), in_text(ucte.edits)),
    "pandapower-json": Writer("pandapower JSON", (".json",), in_text(pandapower.edits)),
    "cgmes": Writer("CGMES", (".zip",), cgmes.write),
}


def writer_for(source: SourceFile | None, path: Path) -> Writer | None:
    """None if the name asks for MATPOWER's format. Refuses one that asks for any third."""
    writer, extension = WRITERS.get(source.form if source else ""), path.suffix.lower()
    if writer and extension in writer.extensions:
        return writer
    if writer and extension != ".m" and is_known_format(extension):
        own = f"{writer.extensions[0]} for the grid's own {writer.name}"
        raise InputError(str(path), f"cannot be {extension}: end its name with {own}, or with .m")
    check_extension(path, ".m")
    return None
