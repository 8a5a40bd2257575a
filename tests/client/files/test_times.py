"""The lengths of a profile's periods."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import varflow
from varflow._files.times import period_lengths


def lengths(*times):
    return period_lengths(times, [f"line {n}" for n in range(len(times))])


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        (["07:00"], [1]),
        (["0:00", "06:00", "07:00", "12:00"], [6, 1, 5, 5]),
        (["23:00", "23:30", "00:00", "00:30"], [0.5] * 4),
        (["23:00", "24:00"], [1, 1]),
        (["11:00:00 AM", "12:00:00 PM", "1:00 p.m."], [1, 1, 1]),
        (["31.01.2025 23:00", "01.02.2025 00:00"], [1, 1]),
        (["1/13/2025 23:45", "1/14/2025 0:00"], [0.25, 0.25]),
        (["3/4/25 1:00", "3/4/25 2:00"], [1, 1]),
        (["2025-10-26T02:00+02:00", "2025-10-26T02:00+01:00", "2025-10-26T02:00Z"], [1, 1, 1]),
        (["2025-01-01", "2025-01-02"], [24, 24]),
        (["25-03-01 23:00", "25-03-02 00:00"], [1, 1]),
        (["25-03-01", "25-03-02", "25-03-03"], [24] * 3),
        (["22:00-23:00", "23:00-00:00", "00:00-06:00"], [1, 1, 6]),
        (["00:00 - 00:59", "01:00 - 01:59"], [1, 1]),
        (["07:00-07:15"], [0.25]),
        (["2025-01-01T07:00-05:00", "2025-01-01T08:00-05:00"], [1, 1]),
        (["2025-11-02T00:00-04:00", "2025-11-02T01:00-04:00", "2025-11-02T01:00-05:00"], [1] * 3),
    ],
)
def test_forms_of_time(times, hours):
    assert lengths(*times) == (pytest.approx(hours), ())


@pytest.mark.parametrize(
    ("day", "clock", "way"),
    [
        ("2025-03-30", [0, 1, 3, 4, 5], "forward"),
        ("2025-10-26", [0, 1, 2, 2, 3], "back"),
        ("2025-03-28", [0, 1, 3, 4, 5], "forward"),  # A Friday, in Israel.
    ],
)
@pytest.mark.parametrize("minutes", [[0], [0, 15, 30, 45]])
def test_a_clock_change_in_local_time(day, clock, way, minutes):
    hours, (warning,) = lengths(*(f"{day} {h:02}:{m:02}" for h in clock for m in minutes))
    assert hours.sum() == 5
    assert f"go {way} an hour" in warning


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["00:00", "01:00", "03:00", "04:00"], "line 2: there is a gap from 01:00 to 03:00"),
        ([f"2025-03-12 0{h}:00" for h in (0, 1, 3, 4)], "line 2: there is a gap"),
        (["01:00", "02:00", "02:00"], "line 2: 02:00 repeats"),
        (["05:00", "04:00"], "line 1: 04:00 is earlier"),
        (["03/04/2025 23:00", "04/04/2025 00:00"], "line 1: .* the day or the month first"),
        (["2025-02-30 00:00"], "is not a date"),
        (["25:00"], "is not a time of day"),
        (["07:00", "2025-01-01 08:00"], "line 1: is not in the form of the first"),
        (["noon"], "'noon' is not a time"),
    ],
)
def test_mistakes_are_named(times, message):
    with pytest.raises(varflow.InputError, match=message):
        lengths(*times)


@given(
    st.lists(
        st.from_regex(
            r"([0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}[ T])?"
            r"[0-9]{1,2}:[0-9]{2}( pm|Z|\+[0-9]{2})?",
            fullmatch=True,
        ),
        min_size=1,
        max_size=4,
    )
)
def test_any_times_are_read_or_refused(times):
    try:
        fine = (lengths(*times).hours > 0).all()
    except varflow.InputError as error:
        fine = str(error).startswith("line")
    assert fine
