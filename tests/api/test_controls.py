import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from varflow_api.controls import Controls


def one_control(lower, upper, step):
    lower, upper, step = np.array([[lower], [upper], [step]], float)
    return Controls(["tap:1-2"], lower, upper, step, lower, np.array([1]), np.array([0]))


@given(st.integers(-50, 50), st.integers(0, 100), st.integers(1, 30), st.floats(-2, 2))
def test_snapping_gives_the_nearest_position(lower, width, step, value):
    positions = np.arange(lower, lower + width + 1, step) / 100
    (snapped,) = one_control(lower / 100, (lower + width) / 100, step / 100).snap([value])
    assert snapped in positions
    assert abs(snapped - value) == pytest.approx(abs(positions - value).min(), abs=1e-12)


def test_a_continuous_control_is_only_clipped():
    assert one_control(0.9, 1.1, 0).snap([[0.5], [0.91234]]).tolist() == [[0.9], [0.91234]]
