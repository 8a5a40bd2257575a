"""New settings in UCTE: nodes' voltages and regulated transformers' taps, in their columns."""

import re
from collections.abc import Iterator

from varflow._files.text import as_read
from varflow._files.write_back.changes import Changes, position_of
from varflow._files.write_back.edits import Edit

_VOLTAGE, _TAP = (26, 32), (29, 32)


def edits(text: str, changes: Changes) -> Iterator[Edit]:
    block = ""
    for match in re.finditer("[^\r\n\ufeff]+", text):
        line, start = as_read(match[0]).encode("ascii", "replace").decode(), match.start()
        if line.startswith("##"):
            block = line[2:3].replace("Z", "N")
        elif block == "N" and (setpoint := changes.setpoints.pop(line[:8].strip(), None)):
            yield Edit(start + _VOLTAGE[0], start + _VOLTAGE[1], _six_columns(setpoint.kv))
        elif block == "R":
            own = f"{line[:8].strip()} {line[9:17].strip()} {line[18:19]}"
            if step := changes.taps.pop(own, None):
                yield Edit(start + _TAP[0], start + _TAP[1], f"{position_of(own, step):3d}")


def _six_columns(kv: float) -> str:
    return next(text for n in range(4, -1, -1) if len(text := f"{kv:6.{n}f}") <= 6)
