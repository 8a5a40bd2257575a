"""Tables written and read as bytes, against protobuf's own handling of each cell."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from varflow_api.rows import Cells, read_rows, write_rows
from varflow_api.v1 import grid_pb2

CELLS = {
    "bus": st.integers(-(2**63), 2**63 - 1),
    "p_mw": st.floats(allow_nan=False).filter(bool),
    "q_min_mvar": st.sampled_from([0.0, -1.5, -math.inf]),
    "out_of_service": st.just(True),
    "regulated_bus": st.integers(-1, 300),
    "name": st.text(min_size=1, max_size=200),
    "dc_link": st.text(min_size=1),
    "line_commutated": st.just(True),
}
ROWS = st.lists(st.fixed_dictionaries({}, optional=CELLS), max_size=8)


def columns_of(rows):
    columns = {}
    for name in CELLS:
        if places := [n for n, row in enumerate(rows) if name in row]:
            values = [rows[n][name] for n in places]
            is_text = isinstance(values[0], str)
            values = [each.encode() for each in values] if is_text else np.array(values)
            columns[name] = Cells(np.array(places), values)
    return columns


@given(ROWS)
def test_rows_are_written_as_protobuf_would(rows):
    written = grid_pb2.Grid()
    write_rows(written, "generators", len(rows), columns_of(rows))
    assert written.SerializeToString() == grid_pb2.Grid(generators=rows).SerializeToString()


@given(ROWS)
def test_rows_are_read_in_any_order_and_beside_unknown_fields(rows):
    rows = [{name: cell for name, cell in row.items() if cell or name != "bus"} for row in rows]
    messages = []
    for row in rows:
        cells = (grid_pb2.Generator(**{name: row[name]}) for name in sorted(row))
        unknown = b"\xa0\x06\x01" + b"\x6d\x01\x02\x03\x04"
        data = unknown + b"".join(cell.SerializeToString() for cell in cells)
        messages.append(grid_pb2.Generator.FromString(data))
    found, expected = read_rows(messages, grid_pb2.Generator.DESCRIPTOR), columns_of(rows)
    assert {name: [list(part) for part in cells] for name, cells in found.items()} == {
        name: [list(part) for part in cells] for name, cells in expected.items()
    }
