"""IEEE Common Data Format text, with its numbers in the columns that powerio reads.

Three fields end one column later in the format than in the IEEE test cases, which powerio
follows. It would drop the last digit of a reactance or a charging, without a word.
"""

# First and last column, from 1: a load's MVAr; a branch's reactance and charging.
_WIDER = {"BUS DATA": ((50, 59),), "BRANCH DATA": ((30, 40), (41, 50))}


def normalise_cdf(text: str) -> str:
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
