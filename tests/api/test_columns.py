"""Our block copies against protobuf's own handling of each number."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from varflow_api.columns import read_columns, write_columns
from varflow_api.v1 import powerflow_pb2

COLUMNS = st.fixed_dictionaries(
    {
        "status": st.lists(st.integers(0, 5), max_size=200),
        "feasible": st.lists(st.booleans()),
        "iterations": st.lists(st.integers(0, 2**32 - 1)),
        "loss_mw": st.lists(st.floats(allow_nan=False), max_size=200),
    }
)


@given(COLUMNS)
def test_columns_are_ordinary_repeated_fields(columns):
    written = powerflow_pb2.Batch()
    write_columns(written, columns)
    assert written == powerflow_pb2.Batch(**columns)
    read = read_columns(powerflow_pb2.Batch(**columns), list(columns))
    assert {name: values.tolist() for name, values in read.items()} == columns


def test_unpacked_numbers_and_unknown_fields_are_read():
    one, two = (np.float64(value).tobytes() for value in (1.5, 2.5))
    unknown = b"\xa0\x06\xff\x01" + b"\xa9\x06" + one + b"\xb5\x06abcd" + b"\xbb\x06\xbc\x06"
    message = powerflow_pb2.Batch.FromString(b"\x31" + one + unknown + b"\x31" + two)
    assert read_columns(message, ["loss_mw"])["loss_mw"].tolist() == [1.5, 2.5]
