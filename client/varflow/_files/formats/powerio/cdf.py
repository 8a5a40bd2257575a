"""The IEEE Common Data Format."""

from varflow._files.cases.case import Case
from varflow._files.formats.builder.tables import build_case
from varflow._files.formats.builder.tidying import lift_unstated_slack_limits
from varflow._files.formats.powerio.library import in_fixed_columns
from varflow._files.formats.powerio.network import read_network

_HARMLESS = "VALUE_DEFAULTED", "SOURCE_MALFORMED"
"""The format has no limits on voltage or real power, and the test cases miscount their records."""
# First and last column, from 1: a load's MVAr; a branch's reactance and charging.
_WIDER = {"BUS DATA": ((50, 59),), "BRANCH DATA": ((30, 40), (41, 50))}


def read_cdf(text: str) -> Case:
    network, _ = read_network(_in_powerios_columns(in_fixed_columns(text)), "ieee-cdf", _HARMLESS)
    lift_unstated_slack_limits(network)
    return build_case(network)


def _in_powerios_columns(text: str) -> str:
    """Three fields end one column later in the format than in the IEEE test cases.

    powerio follows those, and would drop the last digit of a reactance or a charging.
    """
    lines = text.split("\n")
    fields: tuple[tuple[int, int], ...] = ()
    for row, line in enumerate(lines):
        if "FOLLOWS" in line or line.startswith("-9"):
            fields = _WIDER.get(line.partition(" FOLLOWS")[0].strip(), ())
            continue
        for first, last in fields:
            cell = line[first - 1 : last]
            if len(cell) > last - first and cell[0] == " " and " " not in cell[-2:]:
                line = f"{line[: first - 1]}{cell[1:]} {line[last:]}"
        lines[row] = line
    return "\n".join(lines)
