import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from varflow._files.spreadsheet import Sheet
from varflow._files.studies import load_study, read_vectors
from varflow._files.text import Text
from varflow_model.errors import InputError

HEADER = "tap:4-7,tap:4-9,shunt:9\n"
EXPECTED = [[1.025, 0.95, -5], [1, 1.1, 12.5]]


@pytest.fixture
def read(write):
    body = 'controls.taps.branches = ["4-7", "4-9"]\ncontrols.shunts.buses = [9]'
    study = load_study(write("s.toml", f'case = "ieee14"\n{body}'))
    return lambda content: read_vectors(study, write("v.csv", content)).vectors


@pytest.mark.parametrize(
    "content",
    [
        "1.025,0.95,-5\n1,1.1,12.5",
        "1.025  0.95 -5\n  1 1.1 1.25e1\n",
        "\ufeff" + HEADER + "1.025,0.95,-5\r\n\r\n,,\r\n1,1.1,12.5,,\r\n",
        "Winter peak;;\n;;\n1,025;0,95;-5\n1;1,1;12,5\n",
        'sep=,\n"1,025","0,95",(5)\n1,"1,1","12,5"\n',
        (
            "Run 7\n\t Shunt: 9\tTAP:4\u20139\ttap:4-7\n\t\u22125\t0,95\t1,025\n\t12,5\t1,1\t1\n"
        ).encode("utf-16"),
        ",case,shunt:9,tap:4-7,tap:4-9\n0,Été,-5,1.025,0.95\n1,b,12.5,1,1.1\n".encode("cp1252"),
        "# shunt:9 tap:4-7 tap:4-9\n# 0 0 0\n-5 1.025 0.95\n# a note\n12.5 1 1.1\n",
    ],
)
def test_vectors_as_people_save_them(content, read):
    assert read(content).tolist() == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,1,0\n1,1\n", "line 2: has 2 values, but the study has 3 controls"),
        ("1,1,0\n1,,0\n", "line 2, tap:4-9: is empty"),
        ("1,nan,0\n", "line 1, tap:4-9: 'nan' is not a number"),
        ("1,1,0\n#N/A,1,0\n", "line 2, tap:4-7: '#N/A' is not a number"),
        ("1,1,1e999\n", "too large"),
        ("1,1,1_0\n", "not a number"),
        ("1.025;0,95;0\n", "'1.025' could be 1025 or a decimal"),
        ("a,b,c\n1,1,0\n", "line 1: is neither numbers nor the controls' names"),
        ("tap:4-7,tap:4-8,shunt:9\n1,1,0\n", "'tap:4-8' is not a control of the study: did you"),
        ("tap:4-7,shunt:9\n1,0\n", "has no column for tap:4-9"),
        (HEADER + "1,025,0,95,5\n", "line 2: has 5 values, but the header has 3"),
        ("1,1,0\n" + HEADER + "1,1,0\n", "line 1: has numbers above the header"),
        (HEADER, "has no rows of numbers"),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_a_bad_vector_file_names_line_and_cause(content, message, read, refusal):
    assert message in refusal(content, read)


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ('"1,200",0.5', [1200, 0.5]),
        ("1.200;1.234,5", [1200, 1234.5]),
        ("1\u202f200,5;1'200", [1200.5, 1200]),
        ("1,200;7", [1.2, 7]),
        ("1.200\t7", [1.2, 7]),
    ],
)
def test_other_numbers_settle_what_a_mark_means(text, numbers):
    sheet = Sheet("s", Text(text))
    assert sheet.numbers(sheet.rows, [0, 1]).tolist() == [numbers]


@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), min_size=1, max_size=4),
    st.sampled_from([(",", "."), ("\t", "."), (";", ","), (" ", ".")]),
)
def test_numbers_come_back_to_the_bit(rows, marks):
    delimiter, decimal = marks
    text = "\n".join(delimiter.join(repr(x).replace(".", decimal) for x in row) for row in rows)
    sheet = Sheet("s", Text(text))
    np.testing.assert_array_equal(sheet.numbers(sheet.rows, [0, 1]), rows)


@settings(max_examples=200)
@given(st.text("019.,;\t\n \"'#-e(=²", max_size=25))
def test_any_sheet_gives_finite_numbers_or_is_refused(text):
    try:
        sheet = Sheet("s", Text(text))
        said = "s" * np.isfinite(sheet.numbers(sheet.rows, [0, 1], blank=0)).all().item()
    except InputError as error:
        said = str(error)
    assert said.startswith("s")
