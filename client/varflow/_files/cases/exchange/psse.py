"""PSS/E RAW text, put in the one form that powerio reads correctly.

powerio tells sections apart by the comment on the line that ends the one before. The format goes
by their order, and with other comments, or none, powerio drops all but the buses without a word.
"""

import re

from varflow_model.errors import InputError

_SECTIONS = (
    *("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "SYSTEM SWITCHING DEVICE"),
    *("TRANSFORMER", "AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION"),
    *("MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER"),
    *("FACTS DEVICE", "SWITCHED SHUNT", "GNE DEVICE", "INDUCTION MACHINE", "SUBSTATION"),
)
_END = re.compile(r"\s*0\s*(?:,\s*)?(?:/(.*))?")
_METERED_END = re.compile(r"^(\s*\d+\s*[,\s]\s*)-(?=\d)")
_OLD = (
    "only revisions 32 to 35 are read. Save it as revision 33 in PSS/E or PowerWorld, or convert "
    "it with MATPOWER: psse2mpc('grid.raw', 'grid.m')"
)


def normalise_raw(text: str, source: str) -> str:
    lines = text.split("\n")
    # Revision 34 brought "@!" comments. Line numbers stay as they are, for powerio's errors.
    rows = [i for i, line in enumerate(lines) if not line.lstrip().startswith("@!")]
    while rows and not lines[rows[0]].strip():
        del rows[0]
    revision = _revision(lines[rows[0]] if rows else "", source)
    rows = [i for i in rows[3:] if lines[i].strip()]
    sections = [name for name in _SECTIONS if revision >= 34 or "SWITCHING" not in name]
    if revision >= 34 and rows and not re.match(r"\s*[1-9]", lines[rows[0]]):
        sections.insert(0, "SYSTEM-WIDE")
    for row in rows:
        line = lines[row]
        if line.strip().upper().partition("/")[0].strip() == "Q" or sections[0] == "SUBSTATION":
            return "\n".join(lines)
        if end := _END.fullmatch(line):
            done = sections.pop(0)
            # Some programs leave out sections that they do not know, and say so in the comment.
            begun = (end[1] or "").upper().partition("BEGIN")[2].strip().removesuffix(" DATA")
            if begun in sections:
                del sections[: sections.index(begun)]
            lines[row] = f"0 / END OF {done} DATA, BEGIN {sections[0]} DATA"
        elif sections[0] == "BRANCH":
            lines[row] = _METERED_END.sub(r"\1", line)
    if "SWITCHED SHUNT" in sections:
        raise InputError(
            source,
            f"ends in its {sections[0].lower()} data, so it may be cut short. If it is whole, "
            'add a last line "Q"',
        )
    return "\n".join(lines)


def _revision(header: str, source: str) -> int:
    fields = re.split(r"\s*,\s*|\s+", header.partition("/")[0].strip())
    if fields[0] == "1":
        raise InputError(source, "holds changes to another case (IC is 1), not a whole case")
    if fields[0] not in ("0", ""):
        raise InputError(source, "is not a PSS/E RAW file: its first line must start with 0")
    if len(fields) < 3 or not re.fullmatch(r"[0-9]{1,3}(\.0*)?", fields[2]):
        advice = f'If it is revision 33, begin it "0, 100.0, 33"; otherwise, {_OLD}'
        raise InputError(source, f"states no RAW revision. {advice}")
    if not 32 <= (revision := int(float(fields[2]))) <= 35:
        raise InputError(source, f"is RAW revision {revision}: {_OLD}")
    return revision
