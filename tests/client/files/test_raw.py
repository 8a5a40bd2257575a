"""What is particular to PSS/E RAW: its revisions, its defaults, and its DC lines."""

import math

import numpy as np
import pytest
from support.processes import run_cli
from support.samples import RAW, rawx_file

import varflow
from varflow_model.errors import APPROXIMATED

BUSES = {
    30: "1,'A',230,3,0,0,1,1,1.02,0,1\n2,'B',230,2\n3 'C' 115 1 1.5 8 1 1 1.0 0 1",
    31: "1,'A',230,3,1,1,1,1.02,0\n2,'B',230,2\n3,'C',115",
}
SWITCHED = {29: "3,1,1.05,0.95,0,'',10,2,10", 30: "3,1,1.05,0.95,0,100,'',10,2,10"}


def in_revision(revision):
    """One grid, with as many fields left out as the format allows."""
    old, name = revision <= 30, "''," * (revision >= 34)
    shunt = SWITCHED.get(
        min(revision, 30) if revision <= 31 else 0, "3,1,0,1,1.05,0.95,0,100,'',10,2,10"
    )
    if revision == 35:
        shunt = "3,'1',1,0,1,1.05,0.95,0,0,100,'',10,1,2,10"
    sections = [BUSES[30 if old else 31], "3,,,,,50,20", *["3,'1',1,1.5,8"] * (not old)]
    sections += [
        "1,'1',,,,,1.02\n2,'1',20",
        f"1,-2,,0.01,0.1,0.02,{name}90",
        *[""] * (revision >= 34),
    ]
    sections += ["2,3\n0.004,0.1\n1.025\n1", "", "", "", *[""] * (0 if old else 7), shunt]
    header = f"0, 100.0 / PSS/E-{revision}.0" if old else f"0, 100.0, {revision}"
    return f"{header}\n\n\n" + "".join(f"{text}\n0\n" for text in sections) + "Q\n"


@pytest.mark.parametrize("revision", range(29, 36))
def test_every_revision_gives_the_same_grid(revision, write, solve):
    study = varflow.load_study(write("g.raw", in_revision(revision)))
    assert study.controls.names == ["voltage:1", "voltage:2", "shunt:3"]
    assert study.controls.present.tolist() == [1.02, 1, 18]
    grid = study.grid
    assert grid.generators[["q_min_mvar", "q_max_mvar", "p_max_mw"]][1].item() == (
        -9999,
        9999,
        9999,
    )
    assert grid.branches[["x_pu", "tap_ratio", "rating_mva"]].tolist() == [
        (0.1, 0, 90),
        (0.1, 1.025, 0),
    ]
    assert solve(study).loss_mw == pytest.approx(
        solve(varflow.load_study(write("h.raw", in_revision(33)))).loss_mw
    )
    assert not study.warnings


@pytest.mark.parametrize("revision", range(29, 36))
def test_every_revision_is_written_back(revision, write, client, tmp_path):
    path = write("g.raw", in_revision(revision).replace("\n", "\r\n"))
    result = client.optimize(path)
    varflow.save_case(path, result, tmp_path / "out.raw")
    assert varflow.load_study(tmp_path / "out.raw").controls.present == pytest.approx(result.vector)
    old, new = (each.read_bytes().split(b"\r\n") for each in (path, tmp_path / "out.raw"))
    assert sum(a != b for a, b in zip(old, new, strict=True)) == len(result.moves) > 1


def test_an_error_names_the_files_own_line(write, refusal):
    text = in_revision(30).replace("0.01,0.1", "0.01,oops")
    assert f"line {text[: text.index('oops')].count(chr(10)) + 1}" in refusal(write("g.raw", text))


def test_a_line_commutated_link_has_its_losses_and_reactive_power(write):
    converter = "{},1,15,15,0,10,230,0.5,1,1.5,0.51,0.00625,0,0,0,'1',0\n"
    link = "'DC',1,5,100,200,0,0,0,'I',0,20,1\n" + converter.format(1) + converter.format(3)
    grid = varflow.load_study(write("g.raw", RAW.replace("0 / two", link + "0 / two"))).grid
    sent, received = grid.generators[["p_mw", "q_mvar"]][2:].tolist()
    current = received[0] / 200
    assert (sent[0], received[0]) == pytest.approx((-100, 100 - 5 * current**2))
    # The textbook estimate: the power factor is the DC voltage over its value at no load.
    no_load = (200 + 3 / math.pi * 10 * current) / math.cos(math.radians(15))
    assert received[1] == pytest.approx(-received[0] * math.tan(math.acos(200 / no_load)), rel=0.01)


def test_vsc_converters_and_a_statcom_hold_their_voltages(write, client):
    link = "'V',1,2\n2,1,2,200,1.0,100,0,0\n5,2,1,30,1.01,100,0,0,0,0,1,80,-80\n"
    text = RAW.replace("0 / two-terminal\n", f"0 / two-terminal\n{link}")
    study = varflow.load_study(
        write("g.raw", text.replace("0 / FACTS", "'F',4,0,1,0,0,0.99,50\n0"))
    )
    solved = client.powerflow(study)
    assert solved.buses["vm_pu"][3:5] == pytest.approx([0.99, 1.01])
    current = 30.1 / (100 + math.sqrt(100**2 - 2 * 30.1))
    assert solved.generators["p_mw"][2:4] == pytest.approx([30, -200 * current - 0.1])


def test_what_is_left_out_is_in_the_verdict(write, optimizer):
    path = write("g.raw", RAW.replace("0 / FACTS", "'F',3,5,1\n0"))
    assert (
        f"{APPROXIMATED}FACTS devices with a series element are left out: F"
        in varflow.load_study(path).warnings
    )
    verdict = run_cli("optimize", path, "--server", optimizer.address).stdout.splitlines()[0]
    assert "Part of the grid is approximated" in verdict


def test_impedance_correction_follows_the_tap(write, client):
    text = RAW.replace("17,0,0", "17,1,0").replace("0 / corr", "1,0.9,0.6,1.1,1.4\n0 / corr")
    study = varflow.load_study(write("g.raw", text))
    vector = study.controls.present.copy()
    vector[2] = 0.95
    moved = client.powerflow(write("h.raw", text.replace("235,230", "218.5,230")))
    assert client.powerflow(study, vector).buses["vm_pu"] == pytest.approx(
        moved.buses["vm_pu"], abs=1e-5
    )


def test_a_set_point_out_of_reach_saturates_its_generator(write, client):
    text = RAW.replace("100,-100,1.01,0,", "30,-30,1.6,5,")
    solved = client.powerflow(write("g.raw", text), q_limits=True)
    assert solved.generators["q_mvar"][1] == pytest.approx(30)


def with_solution(text, solved):
    lines = text.split("\n")
    for row, (vm, va) in enumerate(solved.buses[["vm_pu", "va_deg"]][:3].tolist(), start=3):
        lines[row] = ",".join(
            [*lines[row].split(",")[:3], str([3, 2, 1][row - 3]), "1,1,1", f"{vm:.5f}", f"{va:.4f}"]
        )
    return "\n".join(lines)


def test_a_solution_stored_with_q_limits_turns_them_on(write, client):
    text = in_revision(33).replace("2,'1',20", "2,'1',20,0,5,-5,1.06")
    saturated = client.powerflow(write("flat.raw", text), q_limits=True)
    study = varflow.load_study(path := write("g.raw", with_solution(text, saturated)))
    assert "Q limits are on" in study.warnings[0]
    solved = client.powerflow(study)
    np.testing.assert_allclose(solved.buses["vm_pu"], saturated.buses["vm_pu"])
    assert not solved.warnings

    chosen = varflow.load_study(write("s.toml", f"case = '{path}'\nq_limits = false"))
    assert not chosen.warnings
    assert "is not reproduced: bus 3" in client.powerflow(chosen).warnings[0]


def test_a_matpower_case_keeps_its_tools_default_with_a_hint(matpower_data, client):
    study = varflow.load_study(matpower_data / "case_ACTIVSg500.m")
    assert any("try --q-limits" in warning for warning in client.powerflow(study).warnings)
    assert not any("reproduced" in text for text in client.powerflow(study, q_limits=True).warnings)


def test_rawx_has_all_that_raw_has(write, client):
    study = varflow.load_study(write("g.rawx", rawx_file()))
    grid, solved = study.grid, client.powerflow(study)
    assert grid.buses["name"][0] == "St Anne's 1"
    assert study.warnings == ("open substation switches split a bus: 5 from 3",)
    assert solved.generators["q_mvar"][1] == pytest.approx(30)
    assert (solved.generators["p_mw"][2], solved.buses["vm_pu"][3]) == pytest.approx((30, 0.99))
    assert grid.branches["from_current_pu"].tolist() == [0.9, 0.9, 0.9, 0]
    assert grid.branches["x_pu"][3] == pytest.approx(0.21)


def test_rawx_names_its_own_tables(write, refusal):
    broken = write("g.rawx", rawx_file(load=[{"ibus": 3, "pl": 5}, {"ibus": 4, "pl": "much"}]))
    assert "g.rawx: load row 2: 'much' is not a usable number" in refusal(broken)
    study = varflow.load_study(write("h.rawx", rawx_file(indmach=[{"ibus": 3}])))
    assert (
        f"{APPROXIMATED}the file's induction machine data is left out"
        in study.warnings[0] + study.warnings[1]
    )
