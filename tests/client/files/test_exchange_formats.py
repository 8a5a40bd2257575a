import json
import re
from pathlib import Path

import numpy as np
import powerio
import pypowsybl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.case14 import case14
from support import powsybl
from support.samples import RAW, XIIDM, pandapower_file, rawx_file

from varflow._files.formats.archives import pack
from varflow._files.studies import load_study, study_template
from varflow_model.bus_totals import buses_with_totals
from varflow_model.errors import InputError

FORMATS = ["psse", "psse34", "psse35", "psse-rawx", "powermodels-json", "pandapower-json"]
FORMATS += ["xiidm", "jiidm"]


def emitted(form, case=None):
    network = powerio.from_ppc(case or case14())
    return powerio.emit(powerio.PioModule.from_value(network), form).text


def cdf(case):
    """A case in the columns of the IEEE Common Data Format."""
    gen = {row[0]: row for row in case["gen"]}
    lines = [" 01/01/25 VARFLOW              100.0  2025 W Test", "BUS DATA FOLLOWS"]
    for n, kind, pd, qd, gs, bs, _, vm, va, *_ in case["bus"]:
        _, pg, qg, q_max, q_min, vg, *_ = gen.get(n, [0] * 6)
        lines.append(
            f"{n:4.0f} {'Bús':12}  1  1 {kind * (kind > 1):2.0f} {vm:6.3f}{va:7.2f}{pd:9.2f}"
            f"{qd:10.2f}{pg:8.2f}{qg:8.2f} {0:7.1f} {vg:6.3f}{q_max:8.1f}{q_min:8.1f}"
            f"{gs / 100:8.4f}{bs / 100:8.4f}    0"
        )
    lines += ["-999", "BRANCH DATA FOLLOWS"]
    for start, end, r, x, b, _, _, _, tap, *_ in case["branch"]:
        changer = (
            f"{0.9:7.3f}{1.1:7.3f} {0.0125:6.4f}" if end == 6 else f"{0:7.1f}{0:7.1f} {0:6.1f}"
        )
        lines.append(
            f"{start:4.0f} {end:4.0f}  1  1 1 {2 if end == 6 else int(tap > 0)}{r:10.5f}{x:11.5f}"
            f"{b:10.5f}    0     0     0    0 0  {tap:6.4f} {0:7.2f}{changer}   0.950  1.050"
        )
    return "\n".join([*lines, "-999", "END OF DATA", ""])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", [*FORMATS, "cdf"])
def test_one_grid_gives_one_answer_whatever_its_format(form, encoding, write, solve):
    text = cdf(case14()) if form == "cdf" else emitted(form)
    study = load_study(write("grid.dat", text.replace("\n", "\r\n").encode(encoding)))
    solved, expected = solve(study), solve(load_study(case14()))
    assert solved.loss_mw == pytest.approx(expected.loss_mw, abs=1e-8)
    np.testing.assert_allclose(solved.vm_pu, expected.vm_pu, atol=1e-9)


def test_ucte_agrees_to_the_digits_that_it_keeps(write, solve):
    # The figure is PowSyBl Open Load Flow's for this file. UCTE rounds ohms to a few digits.
    assert solve(load_study(write("g.uct", emitted("ucte")))).loss_mw == pytest.approx(
        13.550315, abs=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
def test_jiidm_has_all_that_xiidm_has(seed, write, client):
    path = write("g.xiidm", powsybl.random_grid(seed))
    study = load_study(write("g.jiidm", pypowsybl.network.load(str(path)).save_to_string("JIIDM")))
    assert client.powerflow(study).loss_mw == pytest.approx(powsybl.solve(path).loss_mw, abs=1e-5)


@pytest.mark.parametrize(
    ("more", "warning", "taps"),
    [
        ("\n##TT\nFBBBBB21 FBBBBB11 1   3 0.9000 30.000 5.000 0.000", "approximated: the ##TT", 1),
        ("       1.000  60.0 10   4       ASYM", "also shift the phase stay", 0),
    ],
)
def test_ucte_taps_that_do_more_than_set_a_ratio(more, warning, taps, write):
    text = (Path(__file__).parent / "data" / "no_slack_node.uct").read_text()
    study = load_study(write("g.uct", f"{text}##R\nFBBBBB21 FBBBBB11 1 1.000 10   3{more}\n"))
    assert warning in " ".join(study.warnings)
    assert len(study.controls) == 1 + taps


def test_a_cdf_tap_changer_is_the_default_control(write):
    controls = load_study(write("g.cdf", cdf(case14()))).controls
    assert controls.names[5:] == ["tap:5-6", "shunt:9"]
    assert (controls.lower[5], controls.upper[5], controls.step[5]) == (0.9, 1.1, 0.0125)


def test_raw_agrees_with_powsybl(write, solve):
    # Open Load Flow, with one slack and no Q limits, on this file with its sections named.
    solved = solve(load_study(write("g.raw", RAW)))
    assert (solved.loss_mw, solved.vm_pu.min()) == pytest.approx((0.6791549, 0.9816240), abs=1e-6)


def test_raw_tap_changers_and_switched_shunts_are_the_default_controls(write, tmp_path):
    study = load_study(path := write("g.raw", RAW))
    controls = study.controls
    assert controls.names[2:] == ["tap:2-3", "tap:1-6", "shunt:5"]
    assert controls.lower[2:].tolist() == [0.9, 0.9, -9]
    assert controls.upper[2:].tolist() == [1.1, 1.1, 31]
    assert controls.step[2:].tolist() == [0.0125, 0.00625, 10]
    assert buses_with_totals(study.grid)["load_mw"].tolist() == [0, 0, 50, 10, 0, 0]
    assert buses_with_totals(study.grid)["shunt_mvar"].tolist() == [0, 0, 5, 0, 11, 0]
    assert load_study(write("s.toml", study_template(path, tmp_path))).export() == study.export()


@pytest.mark.parametrize(
    ("old", "new", "warning", "column", "values"),
    [
        ("0.01,0.05,0.0", "0,0,0", "5 into 3", "buses.shunt_mvar", [0, 0, 16, 0, 0]),
        ("'T3',1", "'T3',3", "star point", "branches.out_of_service", [0, 0, 0, 0, 0, 0, 1]),
        ("100,-100,1.02", "0,0,1.02", "no limits", "generators.q_max_mvar", [np.inf, 100]),
        ("3,5,'1'", "3,-5,'1'", "star point", "branches.to_bus", [2, 5, 3, 5, 6, 6, 6]),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_raw_holds_beyond_the_model_is_stated(old, new, warning, column, values, write):
    study = load_study(write("g.raw", RAW.replace(old, new)))
    table, field = column.split(".")
    grid = study.grid
    assert (buses_with_totals(grid) if table == "buses" else getattr(grid, table))[
        field
    ].tolist() == values
    assert warning in "\n".join(study.warnings)


def test_impedance_correction_is_applied_at_the_present_tap(write):
    text = RAW.replace("17,0,0", "17,1,0").replace("0 / corr", "1,1.0,1.0,1.1,2.0\n0 / corr")
    x = load_study(write("g.raw", text)).grid.branches["x_pu"][2]
    assert x == pytest.approx(0.05 * (1 + (235 / 230 - 1) * 10))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("g.raw", RAW.replace(" 33,", " 26,", 1), "revision 26: .*33 or 35"),
        ("g.raw", "0, 100.0" + RAW[RAW.index("\n") :], "states no RAW revision"),
        ("g.raw", "1" + RAW[1:].replace("230,3,", "230,2,"), "changes to another case"),
        ("g.raw", RAW[: RAW.index("3,5,'1'")], "ends in its branch data"),
        ("g.raw", RAW.replace("0.01,0.1,", "0.01,oops,"), "oops"),
        ("g.raw", RAW.replace("4,'1',1,1,1,10", "9,'1',1,1,1,10"), "9"),
        ("g.zip", "PK", "not a readable ZIP"),
        ("g.sav", "FuP_pHyS", "save it there as PSS/E RAW"),
        ("g.aux", "DATA (Bus)", "PowerWorld"),
    ],
    ids=lambda value: value[:12],
)
def test_a_refusal_says_what_to_do(name, text, message, write, refusal):
    path = write(name, text)
    assert re.match(rf"{re.escape(str(path))}: .*{message}", refusal(path))


def test_pandapower_switches_taps_and_iron_losses(write, solve):
    study = load_study(write("g.json", pandapower_file()))
    solved = solve(study)
    # pandapower's runpp on the same elements.
    assert (solved.loss_mw, solved.vm_pu.min()) == pytest.approx((0.1905162, 1.0015576), abs=1e-6)
    controls = study.controls
    assert controls.names == ["voltage:1", "tap:1-2", "shunt:4"]
    assert [*controls.upper[1:], *controls.step[1:]] == [1.06, 1.5, 0.015, 0.5]


def test_what_is_unusual_but_whole_is_read(write):
    usual = load_study(write("g.raw", RAW)).export().grid
    assert load_study(write("g.raw", "1" + RAW[1:])).export().grid == usual
    text = powsybl.random_grid(0)
    usual = load_study(write("g.xiidm", text)).export().grid
    assert load_study(write("g.zip", pack({"g.xiidm": text.encode()}))).export().grid == usual
    with_brackets = text.replace("></step>", "/>").replace("<step ", '<step xml:lang="a>b" ')
    with_brackets = with_brackets.replace(
        "<step ", '<property name="a>b" value=">"/>' * 40 + "<step "
    )
    assert load_study(write("g.xiidm", with_brackets)).export().grid == usual


DGS = """\
$$General;ID(a:40);Descr(a:40);Val(a:40)
1;Version;5.0
$$ElmNet;ID(a:40);loc_name(a:40);fold_id(p);frnom(r)
2;Grid;;50
$$ElmTerm;ID(a:40);loc_name(a:40);fold_id(p);iUsage(i);uknom(r)
3;A;2;0;110
4;B;2;0;110
$$TypLne;ID(a:40);loc_name(a:40);fold_id(p);uline(r);sline(r);rline(r);xline(r);bline(r)
5;Wire;;110;1;0.1;0.4;3
$$ElmLne;ID(a:40);loc_name(a:40);fold_id(p);typ_id(p);dline(r)
6;AB;2;5;50
$$ElmLod;ID(a:40);loc_name(a:40);fold_id(p);plini(r);qlini(r)
7;Town;2;40;10
$$TypSym;ID(a:40);loc_name(a:40);fold_id(p);sgn(r);ugn(r)
8;Machine;;100;110
$$ElmSym;ID(a:40);loc_name(a:40);fold_id(p);typ_id(p);iv_mode(i);pgini(r);qgini(r);usetp(r)
9;Unit;2;8;1;40;0;1.02
$$StaCubic;ID(a:40);loc_name(a:40);fold_id(p);obj_bus(i);obj_id(p)
10;c;3;0;6
11;c;4;1;6
12;c;4;0;7
13;c;3;0;9
"""


def test_powerfactorys_dgs(write, client):
    judged = powsybl.solve(path := write("g.dgs", DGS), slack_bus="VL3")
    assert client.powerflow(path).loss_mw == pytest.approx(judged.loss_mw, abs=1e-6)
    more = DGS + "$$ElmSvs;ID(a:40);loc_name(a:40);fold_id(p)\n14;Svc;2\n"
    assert "approximated: the file's ElmSvs" in load_study(write("g.dgs", more)).warnings[0]


def test_powermodels_storage_switches_and_parts_out_of_service(write):
    data = json.loads(emitted("powermodels-json"))
    data["storage"] = {"1": {"index": 1, "storage_bus": 2, "ps": 10, "qs": 2, "status": 1}}
    data["switch"] = {"1": {"index": 1, "f_bus": 13, "t_bus": 14, "state": 1, "status": 1}}
    data["shunt"]["1"]["status"] = 0
    study = load_study(write("g.json", json.dumps(data)))
    grid = study.grid
    assert grid.generators[["bus", "p_mw", "q_mvar", "fixed_q"]][-1].item() == (2, -10, -2, True)
    assert study.controls.present[1] == 1.045
    assert buses_with_totals(grid)["load_mw"][-1] == pytest.approx(13.5 + 14.9)
    assert not buses_with_totals(grid)["shunt_mvar"].any()
    assert re.search("storage.*14 into 13", " ".join(study.warnings))


def test_xiidm_equipment_keeps_its_signs(write):
    study = load_study(write("g.xml", XIIDM.encode("latin-1")))
    added = study.grid.generators[["bus", "p_mw", "q_min_mvar", "q_max_mvar"]][1:].tolist()
    np.testing.assert_allclose(
        added, [(2, -8, -6, -6), (1, 8, 3, 3), (2, 20, 5, 5), (2, 0, -10.404, 20.808)]
    )
    controls = study.controls
    assert controls.present.tolist() == [1.01, 1.02, 1]
    assert (controls.lower[2], controls.upper[2]) == (0.8, 1.25)
    assert study.grid.buses["name"][0] == "Höhe"


LINKS = """'DC',1,5,100,200,0,0,0,'I',0,20,1
1,1,15,15,0,10,230,0.5,1,1.5,0.51,0.00625,0,0,0,'1',0
3,1,15,15,0,10,230,0.5,1,1.5,0.51,0.00625,0,0,0,'1',0
0
'V',1,2
2,1,2,200,1.0,100,0,0
5,2,1,30,1.01,100,0,0,0,0,1,80,-80
"""
SAMPLES = [("g.raw", RAW.replace("0 / two-terminal\n", LINKS)), ("g.json", pandapower_file())]
SAMPLES += [("g.rawx", rawx_file()), ("g.xiidm", XIIDM), ("h.xiidm", powsybl.random_grid(0))]
SAMPLES += [
    (path.name, path.read_text()) for path in sorted(Path(__file__).parent.glob("data/no*"))
]


@settings(max_examples=200)
@given(
    st.sampled_from(SAMPLES),
    st.integers(0, 2000),
    st.sampled_from(["0", "-1", "7", "1e308", "1e-320", "NaN", "null", "", "\n", "\n0\n", "'"]),
)
def test_any_damage_is_read_or_refused(tmp_path_factory, sample, place, value):
    name, text = sample
    numbers = list(re.finditer(r"[0-9.]+", text))
    number = numbers[place % len(numbers)]
    path = tmp_path_factory.getbasetemp() / name
    path.write_text(text[: number.start()] + value + text[number.end() :])
    try:
        said = str(path) * load_study(path).export().IsInitialized()
    except InputError as error:
        said = str(error)
    assert said.startswith(str(path))
