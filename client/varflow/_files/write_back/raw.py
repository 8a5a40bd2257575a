"""New settings in PSS/E RAW: VS, WINDV, BINIT and BL, and the set-points of converters."""

import re
from collections.abc import Iterator
from itertools import accumulate

from varflow._files.cases.exchange.raw.records import Line, RawFile
from varflow._files.write_back.changes import Changes
from varflow._files.write_back.edits import Edit, number


def edits(text: str, changes: Changes) -> Iterator[Edit]:
    # The same lines as the reader's, with each character left in its place.
    lines = re.split(r"(?<=\n)|(?<=\r)(?!\r?\n)", text)
    starts = [0, *accumulate(map(len, lines))]
    raw = RawFile("\n".join(re.sub("[\ufeff\r\n\x1a\x00]", " ", line) for line in lines))
    for line, index, value in _new_values(raw, changes):
        offset = starts[line.number - 1]
        if index < len(line.spans):
            yield Edit(offset + line.spans[index][0], offset + line.spans[index][1], number(value))
        else:
            end = offset + line.spans[-1][1]
            yield Edit(end, end, "," * (index + 1 - len(line.spans)) + number(value))


def _new_values(raw: RawFile, changes: Changes) -> Iterator[tuple[Line, int, float]]:
    setpoints = dict(changes.setpoints)  # Some files give several machines one id.
    for line in raw.sections["GENERATOR"]:
        if new := setpoints.get(own := f"{line.bus()} unit {line.text(1, '1')}"):
            changes.setpoints.pop(own, None)
            yield line, 6, new.pu
    for line in raw.sections["FACTS DEVICE"]:
        if new := changes.setpoints.pop(f"{line.text(0)} at {line.bus(1)}", None):
            yield line, 6, new.pu
    for line, *converters in raw.dc_lines("VSC DC LINE"):
        for converter in converters:
            if new := changes.setpoints.pop(f"{line.text(0)} at {converter.bus()}", None):
                yield converter, 4, new.pu

    kv = {line.bus(): line.value(2) for line in raw.sections["BUS"]}
    for first, _, *windings in raw.transformers():
        own = (
            "-".join(str(first.bus(i)) for i in range(len(windings))) + f" ckt {first.text(3, '1')}"
        )
        ids = [f"{own} winding {i}" for i in (1, 2, 3)] if len(windings) == 3 else [own]
        for i, each in enumerate(ids):
            if step := changes.taps.pop(each, None):
                now = windings[i].value(0, kv[first.bus(i)] if first.value(4, 1) == 2 else 1)
                yield windings[i], 0, now * step.after / step.before

    initial = {29: 6, 30: 7, 31: 7, 35: 11}.get(raw.revision, 9)
    for line in raw.sections["SWITCHED SHUNT"]:
        code = line.text(1, "1") if raw.revision >= 35 else "1"
        if step := changes.shunts.pop(f"{line.bus()} switched shunt {code}", None):
            yield line, initial, step.after
    in_buses = raw.revision <= 30
    for line in raw.sections["BUS" if in_buses else "FIXED SHUNT"]:
        code = "1" if in_buses else line.text(1, "1")
        if step := changes.shunts.pop(f"{line.bus()} shunt {code}", None):
            yield line, 5 if in_buses else 4, step.after
