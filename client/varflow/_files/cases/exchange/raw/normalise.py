"""A RAW file in the one form that powerio reads correctly.

powerio tells sections apart by the comment on the line that ends the one before, reads omitted
fields as 0 rather than as their defaults, and knows no revision before 32.
"""

from collections import defaultdict
from itertools import zip_longest

from varflow._files.cases.exchange.raw.records import Line, RawFile, section_names
from varflow_model.errors import InputError

# We read these ourselves.
_WITHHELD = ("TWO-TERMINAL DC", "VSC DC LINE", "FACTS DEVICE")
# No power flow depends on these.
_HARMLESS = ("AREA", "MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER")
_Record = tuple[int, list[str]]


def normalise_raw(raw: RawFile) -> tuple[str, list[int]]:
    """The text, and for each of its lines the number of the file's line that it stands for."""
    revision, first = max(raw.revision, 32), raw.header.number
    base, records = raw.header.text(1, "100"), _as_revision_32(raw)
    header = _filled(first, raw.header.fields, f"0,{base},{revision},0,0,60")
    header[2] = str(revision)
    out = [(first, ",".join(header)), (first, "title"), (first, "title")]
    names = section_names(revision)
    if revision >= 34:
        out += [(line.number, raw.lines[line.number - 1]) for line in raw.sections["SYSTEM-WIDE"]]
        out.append((first, "0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA"))
    records["TRANSFORMER"] = _transformers(raw, base)
    for name, following in zip(names, [*names[1:], "SUBSTATION"], strict=True):
        defaults = _defaults(name, revision, base)
        for number, fields in records[name] * (name not in (*_WITHHELD, *_HARMLESS)):
            out.append((number, ",".join(_filled(number, fields, defaults))))
        out.append((out[-1][0], f"0 / END OF {name} DATA, BEGIN {following} DATA"))
    out += [(number, raw.lines[number - 1]) for number in raw.substations]
    if not raw.substations:
        out += [(out[-1][0], "0 / END OF SUBSTATION DATA"), (out[-1][0], "Q")]
    return "\n".join(text for _, text in out) + "\n", [number for number, _ in out]


def _filled(number: int, fields: list[str], defaults: str) -> list[str]:
    """It checks the numbers too, since powerio's errors give no line."""
    listed = defaults.split(",") if defaults else []
    filled = [given or default for given, default in zip_longest(fields, listed, fillvalue="")]
    line = Line(number, filled, [])
    for index, default in enumerate(listed):
        if not filled[index]:
            raise InputError(f"line {number}", f"lacks field {index + 1}, which has no default")
        if not default.startswith("'"):
            line.value(index)
    return filled


def _defaults(section: str, revision: int, base: str) -> str:
    """The format's, as far as the last field that a power flow needs. A blank has none."""
    ratings, node = "''," + "0," * 12 if revision >= 34 else "0,0,0,", "0," * (revision >= 35)
    shunt_id = "'1'," * (revision >= 35)
    return {
        "BUS": ",'',0,1,1,1,1,1,0,1.1,0.9,1.1,0.9",
        "LOAD": ",'1',1,1,1,0,0,0,0,0,0,1,1",
        "FIXED SHUNT": ",'1',1,0,0",
        "GENERATOR": f",'1',0,0,9999,-9999,1,0,{node}{base},0,1,0,0,1,1,100,9999,-9999",
        "BRANCH": f",,'1',0,,0,{ratings}0,0,0,0,1",
        "SYSTEM SWITCHING DEVICE": ",,'1',0.0001," + "0," * 12 + "1",
        "SWITCHED SHUNT": f",{shunt_id}1,0,1,1,1,0,{node}100,'',0",
    }.get(section, "")


def _as_revision_32(raw: RawFile) -> dict[str, list[_Record]]:
    """Later revisions keep their own layout."""
    records: dict[str, list[_Record]] = defaultdict(list)
    for section, lines in raw.sections.items():
        for line in lines:
            fields = list(line.fields)
            if section == "BRANCH":
                fields[:2] = (field.removeprefix("-") for field in fields[:2])
                fields[14:14] = ["1"] * (raw.revision <= 30 and len(fields) > 14)
            elif section == "LOAD":
                del fields[14:]  # Distributed generation, which is no load.
            elif section == "BUS" and raw.revision <= 30:
                fields += [""] * (11 - len(fields))
                if line.value(4) or line.value(5):
                    shunt = [fields[0], "'1'", "1", *fields[4:6]]
                    records["FIXED SHUNT"].append((line.number, shunt))
                fields = [*fields[:4], *fields[6:8], fields[10], *fields[8:10]]
            elif section == "SWITCHED SHUNT" and raw.revision <= 31:
                fields += [""] * (5 - len(fields))
                fields[5:5] = ["100"] * (raw.revision == 29)
                fields[2:2] = "0", "1"
            records[section].append((line.number, fields))
    return records


def _transformers(raw: RawFile, base: str) -> list[_Record]:
    ratings = "0," * (12 if raw.revision >= 34 else 3)
    control = f"0,0,{'0,' * (raw.revision >= 35)}1.1,0.9,1.1,0.9,33,0"
    kv = {line.bus(): line.text(2, "0") for line in raw.sections["BUS"]}

    def filled(line: Line, defaults: str) -> _Record:
        return line.number, _filled(line.number, line.fields, defaults)

    records = []
    for first, impedances, *windings in raw.transformers():
        three = len(windings) == 3
        records.append(filled(first, ",,0,'1',1,1,1,0,0,2,'',1"))
        records.append(filled(impedances, f"0,,{base}," * 3 + "1,0" if three else f"0,,{base}"))
        for i, winding in enumerate(windings):
            ratio = kv.get(first.bus(i), "1") if first.value(4, 1) == 2 else "1"
            more = f",0,{ratings}{control}" * (three or not i)
            records.append(filled(winding, f"{ratio},0{more}"))
    return records
