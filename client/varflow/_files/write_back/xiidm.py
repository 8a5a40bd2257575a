"""New settings in XIIDM: voltage targets, tap positions and section counts."""

import html
import re
from collections.abc import Iterator

from varflow._files.text import as_read
from varflow._files.write_back.changes import Changes, position_of
from varflow._files.write_back.edits import Edit, number

_ATTRIBUTE = re.compile(r"""([\w:.-]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_TAG = re.compile(r"""(?s)<!--.*?-->|<(?:[\w.-]+:)?(\w+)((?:[^<>"']+|"[^"]*"|'[^']*')*+)>""")
_TARGETS = {
    "generator": "targetV",
    "staticVarCompensator": "voltageSetpoint",
    "vscConverterStation": "voltageSetpoint",
    "danglingLine": "generationTargetV",
    "boundaryLine": "generationTargetV",
}
_WINDINGS = {"twoWindingsTransformer": ("",), "threeWindingsTransformer": ("1", "2", "3")}


def edits(text: str, changes: Changes) -> Iterator[Edit]:
    positions: dict[str, int] = {}
    for tag in _TAG.finditer(text):
        name = tag[1]
        if name not in (*_TARGETS, *_WINDINGS, "shunt", "shuntCompensator", *positions):
            continue
        spans = _value_spans(text, tag)
        own = html.unescape(as_read(text[slice(*spans.get("id", (0, 0)))])).strip()
        if name in positions:
            yield Edit(*spans["tapPosition"], str(positions.pop(name)))
        elif name in _TARGETS and (setpoint := changes.setpoints.pop(own, None)):
            target = spans.get(_TARGETS[name]) or _regulation_target(text, tag)
            yield Edit(*target, number(setpoint.kv))
        elif name.startswith("shunt") and (step := changes.shunts.pop(own, None)):
            count = spans.get("sectionCount") or spans["currentSectionCount"]
            yield Edit(*count, str(position_of(own, step)))
        for winding in _WINDINGS.get(name, ()):
            if not (step := changes.taps.pop(f"{own} winding {winding}" if winding else own, None)):
                continue
            if step.position is not None:
                positions[f"ratioTapChanger{winding}"] = step.position
            else:  # With no such position, the winding's rated voltage gives the ratio.
                rated = spans[f"ratedU{winding or 1}"]
                yield Edit(*rated, number(float(text[slice(*rated)]) * step.after / step.before))


def _value_spans(text: str, tag: re.Match[str]) -> dict[str, tuple[int, int]]:
    return {a[1]: a.span(a.lastindex or 0) for a in _ATTRIBUTE.finditer(text, *tag.span(2))}


def _regulation_target(text: str, device: re.Match[str]) -> tuple[int, int]:
    """From version 1.18, a device that regulates has a child, which holds any remote target."""
    child = next(tag for tag in _TAG.finditer(text, device.end()) if tag[1] == "voltageRegulation")
    remote = _value_spans(text, child).get("targetValue")
    return remote or _value_spans(text, device)["localTargetV"]
