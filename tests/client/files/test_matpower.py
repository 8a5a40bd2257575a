import io
import re

import numpy as np
import powerio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.case14 import case14
from scipy.io import savemat

from varflow._files.cases.matlab.script import read_script
from varflow._files.cases.matpower import read_m
from varflow._files.formats import reading
from varflow._files.formats.reading import read_case
from varflow._files.studies import load_grid_study, load_study
from varflow_model.errors import InputError

# Losses and lowest voltage from MATPOWER 8.1's runpf, at a tolerance of 1e-9.
RUNPF = {
    "case10ba": (0.7837785, 0.83750356),
    "case15nbr": (0.0416097, 0.96208483),
    "case33bw": (0.2026771, 0.91309048),
    "case69": (0.2249917, 0.90918771),
    "case141": (0.6326956, 0.92786206),
    "case533mt_hi": (0.1751235, 0.95874840),
    "case533mt_lo": (0.0935382, 0.99355119),
}


@pytest.mark.parametrize("name", RUNPF)
def test_cases_that_compute_their_data_match_matpower(name, matpower_data, solve):
    solved = solve(load_grid_study(matpower_data / f"{name}.m"))
    assert (solved.loss_mw, solved.vm_pu.min()) == pytest.approx(RUNPF[name], abs=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "case300",
        "case_RTS_GMLC",
        "case1354pegase",
        pytest.param("case8387pegase", marks=pytest.mark.slow),
        pytest.param("case_SyntheticUSA", marks=pytest.mark.slow),
    ],
)
def test_plain_cases_match_powerio(name, matpower_data):
    path = matpower_data / f"{name}.m"
    ours, theirs = read_case(path).struct, powerio.parse(path).value.to_ppc()
    for key, width in (("bus", 13), ("gen", 10), ("branch", 13)):
        np.testing.assert_array_equal(ours[key][:, :width], theirs[key][:, :width])


def test_what_is_not_modelled_is_named(matpower_data, small_text, write):
    (warning,) = load_study(matpower_data / "case_RTS_GMLC.m").warnings
    assert re.match("DC lines are left out.*113-316", warning)
    (warning,) = load_study(write("s.m", small_text + "mpc.storage = [30 5];")).warnings
    assert "holds storage" in warning


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("x = [1 -2, 3 - 4 5-6 +7]", [[1, -2, -1, -1, 7]]),
        ("x = [-2^2, 2^-1, 2^3^2, 2^-1^2, 1/2*4, 1.e1, 1d1]", [[-4, 0.5, 64, 0.25, 2, 10, 10]]),
        ("a = 2; x = [a (3) a(1) -a a']", [[2, 3, 2, -2, 2]]),
        ("x = [1 2 ... more\n 3 % one; two ]\n\n 4,5,6;]", [[1, 2, 3], [4, 5, 6]]),
        ("x = [50/3 12/sqrt(4) -Inf]", [[50 / 3, 6, -np.inf]]),
        ("x = 1;\n%{\nx = 2;\n%{\n%}\nx = 3;\n%}\n", [[1]]),
        ("x = [1:3; 6:-2:2]'", [[1, 6], [2, 4], [3, 2]]),
        ("x = [1 2; 3 4]; x(:, [2 1]) = x ./ [1 2]", [[1, 1], [2, 3]]),
        ("x = [1 2; 3 4]; x(end+1, :) = [5 6]; x(1, :) = []", [[3, 4], [5, 6]]),
        ("x = [1 2; 3 4]; x(x(:, 1) > 2 & ~isnan(x(:, 2)), 2) = 0", [[1, 2], [3, 0]]),
        ("x = [1 2; 3 4]; x(x > 2) = 9; x = [x(2) x(:)']", [[9, 1, 9, 2, 9]]),
        ("s.m = [1 2]; t = s; t.m(1) = 5; x = [s.m t.m]", [[1, 2, 5, 2]]),
        ("if 0, x = 1; elseif 2 > 1\n x = 2; else x = 3; end", [[2]]),
        ("x = round(2.5); disp('hello'); return; x = 2", [[3]]),
        ("define_constants; x = [PD BR_STATUS ANGMIN PF PC1 MU_PMAX]", [[3, 11, 12, 14, 11, 22]]),
        ("[a,b,c,d,e,f,g,h,i,j,k,x] = idx_brch", [[14]]),
        ("x = {'it''s; 100%' 2; \"]\" 3}", [["it's; 100%", 2], ["]", 3]]),
    ],
)
def test_statements_mean_what_they_do_in_matlab(statements, expected):
    assert read_script(statements, "f.m")["x"].tolist() == expected


def test_a_condition_in_a_case_takes_effect(small_text):
    tail = "if {}\n k = find(mpc.gen(:, 1) == 20); mpc.gen(k, 4) = mpc.gen(k, 2);\nend\n"
    for condition, q_max in ((0, [90, 30, 10]), (1, [90, 15, 5])):
        grid = read_m(small_text + tail.format(condition), "f.m").grid
        assert grid.generators["q_max_mvar"].tolist() == q_max


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mpc = scale_load(2, mpc);", "cannot work out the effect of scale_load"),
        ("eval('mpc.baseMVA = 1');", "cannot work out the effect of eval"),
        ("adjust_case", 'cannot work out "adjust_case"'),
        ("for i = 1:3, mpc.bus(i, 3) = 0; end", 'cannot work out the effect of "for"'),
        ("mpc.bus(:, PD) = 0;", 'cannot work out "PD"'),
        ("mpc.bus(0, 3) = 0;", "subscript"),
        ("mpc.bus(:, 3) = [1 2];", "differ in size"),
        ("mpc.bus = mpc.bus * mpc.bus;", "matrix *"),
        ("x = sqrt(-1);", "not a real number"),
        ("x = [1 2.5.3];", "cannot read '2.5.3"),
        ("x = [1 2 3", "no closing ]"),
        ("x = zeros(1e5);", "far more numbers"),
        ("x = 1:1e12;", "far more numbers"),
        ("mpc.bus(1e9, 1) = 1;", "far more numbers"),
        ("x = " + "(" * 5000, "nested too deeply"),
        ("if 1", 'has no "end"'),
    ],
    ids=lambda text: text[:20],
)
def test_a_statement_of_unknown_effect_is_refused_by_line(statement, message, small_text):
    line = small_text.count("\n") + 1
    with pytest.raises(InputError, match=rf"^f\.m: line {line}: .*{re.escape(message)}"):
        read_m(small_text + statement, "f.m")


def test_the_odd_row_is_the_one_named(small_text):
    with pytest.raises(InputError, match="line 6: this row has 14 values, where others have 13"):
        read_m(small_text.replace("1.05", "1,05", 1), "f.m")


def test_version_1_and_other_struct_names(small_text):
    expected = read_m(small_text, "f.m").grid.branches
    first = small_text.replace("mpc = ", "[baseMVA, bus, gen, branch] = ").replace("mpc.", "")
    for text in (first, small_text.replace("mpc", "grid") + "end\n", small_text.split("\n", 1)[1]):
        assert (read_m(text, "f.m").grid.branches == expected).all()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "comment"),
    [
        *((form, "Ångström 電網") for form in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        ("cp1252", "Ångström…"),
        ("cp1251", "Сеть"),
        ("shift_jis", "表示ソ"),
        ("gb18030", "电网"),
        ("big5", "功"),
    ],
)
def test_encodings_and_line_ends(encoding, comment, end, small, small_text, write):
    text = small_text.replace("\nmpc.baseMVA", f" % {comment}\nmpc.baseMVA").replace("\n", end)
    study = load_study(write("other.m", text.encode(encoding)))
    assert (study.export(), study.warnings) == (load_study(small).export(), ())


def test_a_stray_byte_spoils_no_name_but_a_guessed_name_is_flagged(small_text, write):
    text = small_text.replace("East", "Växjö")
    for data in (b"% \x81\xff\n" + text.encode(), text.encode("cp1252")):
        study = load_study(write("s.m", data))
        assert study.grid.buses["name"][0] == "Växjö"
        assert "save it as UTF-8" in study.warnings[0]


def mat_file(variables, **options):
    savemat(buffer := io.BytesIO(), variables, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("layout", ["mpc", "other", "flat"])
def test_mat_files(layout, write):
    case = case14() | {"bus_name": np.array([[f"Bus {n}"] for n in range(14)], object)}
    data = mat_file(case if layout == "flat" else {layout: case}, do_compression=True)
    assert load_study(write("c.mat", data)).export() == load_study(case).export()


def test_files_that_hold_no_case(write, refusal):
    assert "-v7" in refusal(write("c.mat", b"MATLAB 7.3 MAT-file" + bytes(200)))
    assert "not a readable MAT-file" in refusal(write("c.mat", mat_file({"mpc": case14()})[:400]))
    assert "several cases" in refusal(write("c.mat", mat_file({"a": case14(), "b": case14()})))
    assert "is empty" in refusal(write("c.m", "\n"))
    assert "not a text file" in refusal(write("c.m", bytes(range(256))))
    assert "known format" in refusal(write("c.txt", "hello"))
    assert ".toml" in refusal(write("c.txt", 'case = "ieee14"'))


def test_size_limits(write, refusal, monkeypatch):
    with (path := write("huge.m", "")).open("wb") as file:
        file.truncate(reading.MAX_CASE_BYTES + 1)
    assert "larger than the limit of 250 MB" in refusal(path)
    monkeypatch.setattr(reading, "MAX_CASE_BYTES", 100_000)
    packed = mat_file({"x": np.zeros(100_000)}, do_compression=True)
    assert "unpacks to more" in refusal(write("c.mat", packed))


PIECES = (
    "mpc x .bus .gen .version .dcline .bus_name = = ( ) [ ] { } , ; : ' + - * / ^ ~ == ... % 0 1 2 "
    "1e9 NaN end if else 'a' [] (:) (1,:) (:,3) (end+1) zeros( size( find( sum( \nmpc.bus \nx="
)
EDITS = st.lists(st.sampled_from([*PIECES.split(" "), " ", "\n"]), max_size=9).map("".join)


@settings(max_examples=400)
@given(st.integers(0, 900), st.integers(0, 6), EDITS)
def test_any_text_is_read_or_refused(small_text, at, cut, inserted):
    try:
        case = read_m(small_text[:at] + inserted + small_text[at + cut :], "f.m")
        said = "f.m" * (len(case.grid.buses) == len(case.struct["bus"]))
    except InputError as error:
        said = str(error)
    assert said.startswith("f.m")


SUMS = st.recursive(
    st.sampled_from(["1", "2.5", "0.125", "7e1"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", " - ", "*", " * ", "/2*"]), inner).map("".join),
        inner.map("(-{})".format),
    ),
)


@given(SUMS)
def test_arithmetic_agrees_with_python(text):
    assert read_script(f"x = [0 {text} 0]", "f.m")["x"].tolist() == [[0, eval(text), 0]]
