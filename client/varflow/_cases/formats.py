"""Which reader a grid file needs."""

from pathlib import Path

from varflow._cases.case import Case
from varflow._cases.matpower import read_m, read_mat
from varflow._text import MEGABYTE, decode, read_bytes

MAX_CASE_BYTES = 250 * MEGABYTE


def read_case(path: Path) -> Case:
    data = read_bytes(path, MAX_CASE_BYTES)
    if path.suffix.lower() == ".mat":
        return read_mat(data, str(path), MAX_CASE_BYTES)
    return read_m(decode(data, str(path)), str(path))
