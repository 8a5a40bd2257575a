"""New settings in pandapower JSON: `vm_pu`, `tap_pos` and `step`."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator

from varflow._files.cases.exchange.network import Record
from varflow._files.cases.exchange.pandapower.tables import Tables
from varflow._files.write_back.changes import Changes, Step, position_of
from varflow._files.write_back.edits import Edit

_TABLE = r'"{}"\s*:\s*\{{[^{{}}]*?"_object"\s*:\s*("(?:[^"\\]+|\\.)*+")'


def edits(text: str, changes: Changes) -> Iterator[Edit]:
    """Each table is a string of JSON within the JSON. Only those with a change are written anew."""
    tables = Tables(text.lstrip("\ufeff"))
    cells: dict[str, dict[int, Record]] = defaultdict(lambda: defaultdict(dict))
    for own in list(changes.setpoints):
        table, index, *end = own.split()
        cells[table][int(index)]["_".join(["vm", *end, "pu"])] = changes.setpoints.pop(own).pu
    for own in list(changes.taps):
        table, index, *_ = own.split()
        if table.startswith("trafo"):
            cells[table][int(index)] |= _tap(
                own, table, tables[table][int(index)], changes.taps.pop(own)
            )
    for own in list(changes.shunts):
        table, index = own.split()
        if table == "shunt":
            cells[table][int(index)] |= _shunt(
                own, tables[table][int(index)], changes.shunts.pop(own)
            )

    for table, rows in cells.items():
        if not (found := re.search(_TABLE.format(table), text)):
            raise LookupError(f"the table {table}")
        frame = json.loads(json.loads(found[1]))
        for index, row in zip(frame["index"], frame["data"], strict=True):
            for column, value in rows.get(index, {}).items():
                row[frame["columns"].index(column)] = value
        yield Edit(*found.span(1), json.dumps(json.dumps(frame, separators=(",", ":"))))


def _tap(own: str, table: str, row: Record, step: Step) -> Record:
    if step.position is None and table == "trafo":
        return {"vn_hv_kv": row["vn_hv_kv"] * step.after / step.before}
    return {"tap_pos": type(row["tap_pos"])(position_of(own, step))}


def _shunt(own: str, row: Record, step: Step) -> Record:
    if step.position is None and step.before:
        return {"q_mvar": row["q_mvar"] * step.after / step.before}
    return {"step": type(row["step"])(position_of(own, step))}
