"""Reading generating units from CSV."""

import pytest

import varflow
from varflow._files.units import load_units
from varflow_model.dispatch import Unit

PLAIN = """unit,pmin_mw,pmax_mw,a,b,c,d,e,alpha,beta,eta,xi,lambda,b1,b2,b0,b00
Nörd,10,100.5,50,2.5,0.01,20,0.08,0.04,-0.0005,6e-06,0.0002,0.02,0.0002,-1e-05,0.001,0.05
Süd,20,200,60,2.25,0.02,,,0.03,-0.0006,5e-06,0.0005,0.03,-1e-05,0.0003,-0.002,
"""
HEADER = "unit,pmin_mw,pmax_mw,a,b,c"


def load(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "units.csv").write_bytes(text.encode(encoding))
    return load_units(path)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8"),
        (PLAIN.replace("\n", "\r\n"), "utf-8-sig"),
        (PLAIN.replace(",", "\t"), "utf-16"),
        (PLAIN.replace(",", ";").replace(".", ","), "cp1252"),
        ("Our units,,,\n\n" + PLAIN + ",,,,\n", "utf-8"),
        (PLAIN.replace("unit,pmin_mw,pmax_mw,a,", "Name, Pmin (MW),P_max,A ($/h),"), "utf-8"),
        (PLAIN.replace("alpha,beta,eta,xi,lambda", ",".join("αβηξλ")), "utf-8"),
    ],
)
def test_however_a_spreadsheet_saved_it(tmp_path, text, encoding):
    dispatch = load(tmp_path, text, encoding)._definition
    assert dispatch.units == (
        Unit("Nörd", 10, 100.5, 50, 2.5, 0.01, 20, 0.08, 0.04, -5e-4, 6e-6, 2e-4, 0.02),
        Unit("Süd", 20, 200, 60, 2.25, 0.02, 0, 0, 0.03, -6e-4, 5e-6, 5e-4, 0.03),
    )
    assert dispatch.loss.b.tolist() == [[2e-4, -1e-5], [-1e-5, 3e-4]]
    assert (dispatch.loss.b0.tolist(), dispatch.loss.b00) == ([0.001, -0.002], 0.05)


def test_columns_go_by_name_and_unused_ones_are_reported(tmp_path):
    units = load(tmp_path, "c,b,a,gamma,pmax_mw,pmin_mw\n3,2,1,9,50,5\n")
    assert units._definition.units == (Unit("1", 5, 50, 1, 2, 3),)
    assert units.warnings == ("units.csv: these columns are not used: gamma",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5,50,1,2,3\n", "needs a header row"),
        (f"{HEADER}\n", "has a header but no units"),
        ("unit,pmin (kW),pmax_mw,a,b,c\n1,5,50,1,2,3\n", "line 1: has no column pmin_mw"),
        (f"{HEADER},d\n1,5,50,1,2,3,4\n", "has no column e"),
        (f"{HEADER},d,e\n1,5,50,1,2,3,4,\n", "line 2, e: is empty, but d needs it"),
        (f"{HEADER},B\n1,5,50,1,2,3,4\n", "two columns for b"),
        (f"{HEADER}\n1,5,50,1,2,3\n2,5,fifty,1,2,3\n", "line 3, pmax_mw: 'fifty' is not a number"),
        (f"{HEADER}\n1,5,50,1,,3\n", "line 2, b: is empty"),
        (f"{HEADER}\n1,5,50,1,2,5,3\n", "line 2: has 7 cells"),
        (f"{HEADER}\n1,60,50,1,2,3\n", "line 2, pmin_mw: the minimum, 60 MW, is above"),
        (f"{HEADER}\nA,5,50,1,2,3\nA,5,50,1,2,3\n", "line 3, unit: 'A' is listed more than once"),
        ("pmin,pmax,a,b,c,unit\n5,50,1,2,3,2\n5,50,1,2,3,\n", "line 3, unit: '2' is listed more"),
        (f"{HEADER},xi,lambda\n1,5,150,1,2,3,1,8\n", "line 2, lambda: .* 1/MW"),
        (f"{HEADER},b1\n1,5,50,1,2,3,0\n2,5,50,1,2,3,0\n", "needs the columns b1 to b2"),
        (f"{HEADER},b1\n1,5,150,1,2,3,0.14\n", "the loss columns: .* if it is per unit"),
        (PLAIN.replace("-0.002,", "-0.002,0.06"), "b00: is one number"),
    ],
)
def test_mistakes_name_their_place(tmp_path, text, message):
    with pytest.raises(varflow.InputError, match=f"units.csv.*{message}"):
        load(tmp_path, text)


def test_an_unknown_name_lists_the_bundled_ones():
    with pytest.raises(varflow.InputError, match=r"ceed3: is neither a CSV file.*ceed30"):
        load_units("ceed3")
