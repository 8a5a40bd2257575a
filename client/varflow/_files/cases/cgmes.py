"""CGMES, zipped or in a folder. pypowsybl turns it into XIIDM, which is read like any other."""

import dataclasses
import io
import zipfile
import zlib
from pathlib import Path

from varflow._files.cases.case import Case, SourceFile
from varflow._files.cases.exchange import read_exchange
from varflow._files.cases.exchange.diagnostics import printable
from varflow._files.cases.powsybl import as_xiidm, import_pypowsybl
from varflow._files.nesting import check_xml
from varflow._files.text import MEGABYTE, decode, read_bytes, without_xml_declaration
from varflow_model.errors import InputError

MAX_UNPACKED_BYTES = 1000 * MEGABYTE
_DEEPEST = 2


def read_cgmes(path: Path, max_bytes: int) -> Case:
    source = str(path)
    if path.is_dir():
        files = sorted(each for each in path.iterdir() if each.suffix.lower() in (".xml", ".zip"))
        data = pack({each.name: read_bytes(each, max_bytes) for each in files if each.is_file()})
    else:
        data = read_bytes(path, max_bytes)
    case = read_exchange(to_xiidm(data, source), "xiidm", source)
    return dataclasses.replace(case, source=SourceFile("cgmes", data))


def to_xiidm(archive: bytes, source: str) -> str:
    profiles = {
        f"{number}_{Path(name).name}": content
        for number, (name, content) in enumerate(_profiles(archive, source, [MAX_UNPACKED_BYTES]))
    }
    if not profiles:
        advice = "For a grid in another format, name its own file, not a folder or a zip"
        raise InputError(source, f"holds no CGMES profiles. {advice}")
    states = "SteadyStateHypothesis", "StateVariables"
    if not any(is_profile(content, kind) for content in profiles.values() for kind in states):
        raise InputError(source, "has no SSH profile, which holds the loads and the set-points")
    pypowsybl = import_pypowsybl(source, "reading CGMES needs pypowsybl")
    try:
        network = pypowsybl.network.load_from_binary_buffer(io.BytesIO(pack(profiles)))
        return as_xiidm(network)
    except pypowsybl.PyPowsyblError as error:
        advice = "It needs its EQ, TP and SSH profiles, and any boundary files"
        raise InputError(
            source, f"is not a whole CGMES grid: {printable(str(error))}. {advice}"
        ) from None


def pack(files: dict[str, bytes]) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def is_profile(content: bytes, kind: str = "rdf:RDF") -> bool:
    return kind.encode() in content[:40_000].replace(b"\0", b"")


def _as_utf8(content: bytes, place: str) -> bytes:
    """PowSyBl passes over a profile in another encoding, and solves the grid without it."""
    text = without_xml_declaration(decode(content, place).text)
    check_xml(text, place)
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'.encode(errors="replace")


def _profiles(
    archive: bytes, source: str, room: list[int], depth: int = 1
) -> list[tuple[str, bytes]]:
    """Each profile is often zipped once more. `room` holds the bytes that may still be unpacked."""
    found = []
    try:
        with zipfile.ZipFile(io.BytesIO(archive)) as files:
            for entry in files.infolist():
                room[0] -= entry.file_size
                if room[0] < 0:
                    limit = f"{MAX_UNPACKED_BYTES / MEGABYTE:g} MB"
                    raise InputError(source, f"is larger than the limit of {limit} once unpacked")
                content = files.read(entry)
                if entry.filename.lower().endswith(".zip") and depth < _DEEPEST:
                    found += _profiles(content, source, room, depth + 1)
                elif is_profile(content) or (entry.filename.endswith(".xml") and not content):
                    found.append((entry.filename, _as_utf8(content, f"{source}: {entry.filename}")))
    except (zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError, EOFError) as error:
        raise InputError(source, f"is not a readable ZIP archive: {error}") from None
    return found
