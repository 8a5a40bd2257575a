"""Rounding to positions, against a search through every position."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from varflow_model.positions import Positions, PositionTable
from varflow_model.shunt_banks import Bank, Banks


def one_control(lower, upper, step):
    return Positions(*np.array([[lower], [upper], [step]], float), {})


@given(st.integers(-50, 50), st.integers(0, 100), st.integers(1, 30), st.floats(-2, 2))
def test_snapping_gives_the_nearest_position(lower, width, step, value):
    positions = np.arange(lower, lower + width + 1, step) / 100
    (snapped,) = one_control(lower / 100, (lower + width) / 100, step / 100).snap([value])
    assert snapped in positions
    assert abs(snapped - value) == pytest.approx(abs(positions - value).min(), abs=1e-12)


def test_a_continuous_control_is_only_clipped():
    assert one_control(0.9, 1.1, 0).snap([[0.5], [0.91234]]).tolist() == [[0.9], [0.91234]]


@given(st.lists(st.sets(st.integers(-99, 99), min_size=1), min_size=1, max_size=4), st.data())
def test_uneven_tables_beside_other_controls(tables, data):
    tables = [np.array(sorted(table)) / 7 for table in tables]
    lower, upper = (np.array([0.0, 0.0, *(t[end] for t in tables)]) for end in (0, -1))
    upper[:2], step = 1.0, np.array([0, 0.25, *[0] * len(tables)])
    positions = Positions(lower, upper, step, dict(enumerate(tables, start=2)))
    vector = np.array([0.3, 0.3, *(data.draw(st.integers(-999, 999)) / 61.3 for _ in tables)])
    snapped, up = positions.snap(vector), positions.shifted(vector, 1)
    floor, ceiling = positions.floor(vector), positions.ceiling(vector)
    assert [snapped[:2].tolist(), up[:2].tolist()] == [[0.3, 0.25], [0.3, 0.5]]
    for i, table in enumerate(tables, start=2):
        assert abs(snapped[i] - vector[i]) == pytest.approx(abs(table - vector[i]).min())
        assert up[i] == min(table[table > snapped[i]], default=table[-1])
        assert floor[i] == max(table[table <= vector[i]], default=table[0])
        assert ceiling[i] == min(table[table >= vector[i]], default=table[-1])


def test_of_positions_with_one_setting_the_nearest_to_the_present_is_chosen():
    settings = (0.98, 1.0, 1.0, 1.0, 1.02)
    chosen = [PositionTable(settings, -2, now).nearest(1.0) for now in range(-2, 3)]
    assert chosen == [-1, -1, 0, 1, 1]


@given(
    st.lists(
        st.tuples(st.integers(-30, 30).filter(bool), st.integers(1, 3)), min_size=2, max_size=3
    )
)
def test_several_banks_reach_each_total_in_the_fewest_operations(sizes):
    tables = [
        PositionTable(tuple(float(mvar * n) for n in range(count + 1))) for mvar, count in sizes
    ]
    present = sum(table.settings[1] for table in tables) + 2.5
    banks = Banks([Bank("", table, table.settings[1]) for table in tables], present)
    fewest = {}
    for way in itertools.product(*(range(len(table.settings)) for table in tables)):
        total = 2.5 + sum(table.settings[n] for table, n in zip(tables, way, strict=True))
        fewest[total] = min(fewest.get(total, 99), sum(abs(n - 1) for n in way))
    assert list(banks.table.settings) == sorted(fewest)
    for total, operations in fewest.items():
        way = banks.positions(total)
        assert 2.5 + sum(t.settings[n] for t, n in zip(tables, way, strict=True)) == total
        assert sum(abs(n - 1) for n in way) == operations
