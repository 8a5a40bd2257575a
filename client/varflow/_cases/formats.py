"""Which reader a grid file needs."""

from pathlib import Path

from varflow._cases.case import Case
from varflow._cases.struct import case_from_struct
from varflow._text import MEGABYTE, read_text

MAX_CASE_BYTES = 250 * MEGABYTE


def read_case(path: Path) -> Case:
    import powerio

    text = read_text(path, MAX_CASE_BYTES).text
    network = powerio.parse(text.encode(), format="matpower").value
    return case_from_struct(network.to_ppc(), str(path))
