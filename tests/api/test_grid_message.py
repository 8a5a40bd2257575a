"""Grids to and from the wire."""

from typing import get_args, get_type_hints

import numpy as np
import pytest
from support import samples

import varflow
from varflow._results.plain import plain
from varflow_api.codec import decode, encode
from varflow_api.grid_message import GridMessage
from varflow_api.v1 import grid_pb2
from varflow_model.grid import Grid


def two_buses(**more):
    grid = {
        "base_mva": 100,
        "buses": [{"number": 1, "type": 3}, {"number": 2, "load_mw": 30, "shunt_mvar": 5}],
        "generators": [{"bus": 1, "vm_setpoint_pu": 1, "q_min_mvar": 0}],
        "branches": [{"from_bus": 1, "to_bus": 2, "x_pu": 0.1}],
    }
    return decode(grid_pb2.Grid(**grid | more), Grid)


def test_each_schema_has_its_messages_fields_and_states_each_default():
    for name, hint in get_type_hints(GridMessage, include_extras=True).items():
        if row := grid_pb2.Grid.DESCRIPTOR.fields_by_name[name].message_type:
            defaults = get_args(hint)[1].defaults
            assert set(defaults) == set(row.fields_by_name)
            # Protobuf cannot tell such a field from one that was left out.
            assert not any(defaults[field.name] for field in row.fields if not field.has_presence)


def test_a_field_left_out_has_its_own_default_and_zero_is_a_limit():
    (generator,) = two_buses().generators[["q_min_mvar", "q_max_mvar", "regulated_bus"]].tolist()
    assert generator == (0, np.inf, -1)


def test_a_buss_totals_become_unnamed_devices_and_go_back_as_totals_alone():
    grid = two_buses()
    assert grid.loads[["bus", "p_mw", "id"]].tolist() == [(2, 30, "")]
    assert grid.shunts[["bus", "b_mvar"]].tolist() == [(2, 5)]
    message = encode(grid, grid_pb2.Grid())
    assert (len(message.loads), message.buses[1].load_mw) == (0, 30)


def test_listed_loads_must_agree_with_a_total_that_is_given():
    loads = [{"bus": 2, "p_mw": 10, "id": "A"}, {"bus": 2, "p_mw": 20, "id": "B"}]
    assert two_buses(loads=loads).loads["id"].tolist() == ["A", "B"]
    loads[0]["out_of_service"] = True
    with pytest.raises(varflow.InputError, match=r"buses\[1\].load_mw: is 30, but .* add up to 20"):
        two_buses(loads=loads)
    alone = two_buses(loads=loads, buses=[{"number": 1, "type": 3}, {"number": 2}])
    assert encode(alone, grid_pb2.Grid()).buses[1].load_mw == 20


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"loads": [{"bus": 7, "id": "L"}]}, r"loads\[0\].bus: load L names bus 7"),
        ({"buses": [{"number": 1}, {"number": 2, "load_mw": np.nan}]}, r"buses\[1\].load_mw"),
        ({"generators": [{"bus": 1, "regulated_bus": 9}]}, r"generators\[0\].regulated_bus"),
        ({"tap_changers": [{"branch": 1}]}, r"tap_changers\[0\].branch: .* index 1"),
        ({"tap_changers": [{"branch": 0}] * 2}, r"tap_changers\[1\].branch: .* second"),
        ({"tap_changers": [{"branch": 0}]}, "needs a positive turns ratio"),
        ({"tap_changers": [{"positions": {"settings": [1, 0]}}]}, "needs a positive turns ratio"),
        ({"shunts": [{"bus": 2, "positions": {}}]}, r"shunts\[0\].positions.settings: has 0"),
        ({"shunts": [{"bus": 2, "positions": {"settings": [np.inf]}}]}, "finite"),
    ],
)
def test_a_fault_in_a_device_is_named(more, message):
    with pytest.raises(varflow.InputError, match=message):
        two_buses(**more)


@pytest.mark.parametrize("name", ["g.raw", "g.xiidm", "g.json"])
def test_devices_cross_the_wire_whole(tmp_path, name):
    texts = {"g.raw": samples.RAW, "g.xiidm": samples.XIIDM, "g.json": samples.pandapower_file()}
    (tmp_path / name).write_text(texts[name])
    grid = varflow.load_study(tmp_path / name).grid
    assert len(grid.tap_changers)
    assert plain(decode(encode(grid, grid_pb2.Grid()), Grid)) == plain(grid)
