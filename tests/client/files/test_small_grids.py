"""Tiny grids with one awkward feature each.

`data/expected.csv` is from a plain root-finder for RAW, Open Load Flow with one slack for XIIDM and
UCTE, and `runpp` for pandapower. Where it does not give `q_limits`, the file does.
"""

import csv
import re
from pathlib import Path

import pytest
from support import powsybl
from support.model import resolve
from support.pandapower_nets import losses_mw, runpp
from support.processes import run_cli

import varflow

DATA = Path(__file__).parent / "data"
EXPECTED = list(csv.DictReader((DATA / "expected.csv").read_text().splitlines()))


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["file"])
def test_each_solves_as_its_own_tool_does(client, row):
    q_limits = {"true": True, "false": False, "": None}[row["q_limits"]]
    solved = client.powerflow(DATA / row["file"], q_limits=q_limits)
    vm_pu = [float(each) for each in row["vm_pu_of_first_buses"].split()]
    assert solved.buses["vm_pu"][: len(vm_pu)] == pytest.approx(vm_pu, abs=1e-6)
    assert solved.loss_mw == pytest.approx(float(row["loss_mw"]), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "controls"),
    [
        ("remote_unsolved.raw", ["voltage:1", "voltage:3"]),
        ("machine_wmod3.raw", ["voltage:1"]),
        ("machine_qt_equals_qb.raw", ["voltage:1"]),
        ("no_tap_changer.xiidm", ["voltage:1", "voltage:2"]),
    ],
)
def test_only_real_controls_are_the_defaults(name, controls):
    assert varflow.load_study(DATA / name).controls.names == controls


def test_lower_consumption_is_no_reason_to_raise_losses(client):
    result = client.optimize(DATA / "current_loads_optimum.raw")
    assert result.before.feasible
    assert result.before.generators["p_mw"][0] == pytest.approx(6.58, abs=0.005)
    assert result.loss_mw <= result.before.loss_mw
    for state in (result.before, result.after):
        assert state.generators["p_mw"].sum() == pytest.approx(state.consumption_mw + state.loss_mw)


def test_stepped_devices_end_on_their_positions(client):
    controls = varflow.load_study(DATA / "one_section_shunt.xiidm").controls
    assert controls.snap([[1, 1, 29], [1, 1, 31]])[:, 2] == pytest.approx([0, 60])
    tap = client.optimize(DATA / "even_rho_steps.xiidm").controls[2]
    table = resolve(varflow.load_study(DATA / "even_rho_steps.xiidm")).devices[2].positions
    assert len(table.settings) == 17
    assert tap.after == table.setting(tap.position_after) != tap.before


def test_a_transformers_limit_on_current_is_held(client):
    (violation,) = client.optimize(DATA / "transformer_current_limit.xiidm").violations
    assert (violation.value_a, violation.limit_a) == pytest.approx((186, 150), abs=0.5)


def test_each_external_grid_has_its_own_angle(client):
    infeeds = client.powerflow(DATA / "two_ext_grids.json").generators["p_mw"][1:3]
    assert infeeds == pytest.approx([24.66, 15.88], abs=0.005)


def test_a_tie_line_has_the_limits_of_its_halves(client):
    (violation,) = client.powerflow(DATA / "tie_line_limit.xiidm").violations
    assert violation.element_id == "TL"
    amperes = powsybl.solve(DATA / "tie_line_limit.xiidm").network.get_boundary_lines()["i"]
    assert amperes["B1"] == pytest.approx(216, abs=0.5)
    assert (violation.value_a, violation.limit_a) == pytest.approx((amperes.max(), 100))


def limit_after_outage_a(client, path, **security):
    study = varflow.load_study(path, security={"outages": ["L12"], **security}, load_scale=1.8)
    (outage,) = client.contingencies(study).outages
    return next(v.limit_a for v in outage.violations if v.element_id == "L13")


@pytest.mark.parametrize(
    ("duration", "amperes"),
    [({}, 240), *(({"overload_duration_s": s}, a) for s, a in ((10, 600), (60, 240), (3600, 200)))],
)
def test_the_limit_after_an_outage_is_the_one_that_lasts_long_enough(client, duration, amperes):
    found = limit_after_outage_a(client, DATA / "ten_second_limit.xiidm", **duration)
    assert found == pytest.approx(amperes)


def test_each_side_has_its_own_temporary_limit(client, write):
    head, side, tail = (DATA / "ten_second_limit.xiidm").read_text().partition("Group2 id")
    path = write("g.xiidm", head + side + tail.replace('value="240"', 'value="210"'))
    assert limit_after_outage_a(client, path) == pytest.approx(210)


def test_the_strictest_of_the_selected_groups_holds(client, write):
    text = (DATA / "ten_second_limit.xiidm").read_text()
    group = re.search("<iidm:operationalLimitsGroup1.*?</iidm:operationalLimitsGroup1>", text)[0]
    others = [
        group.replace('id="A"', f'id="{own}"').replace('"240"', f'"{amperes}"')
        for own, amperes in (("B", 220), ("unselected", 205))
    ]
    text = text.replace(group, group + "".join(others)).replace('Ids1="A"', 'Ids1="A,B"')
    assert limit_after_outage_a(client, write("g.xiidm", text)) == pytest.approx(220)


def test_emergency_voltages_are_the_limits_after_an_outage(client):
    study = varflow.load_study(
        DATA / "emergency_band.raw", q_limits=True, security={"outages": ["2-3"]}
    )
    found = client.contingencies(study, voltages=True)
    assert found.outage_vm_pu[0] == pytest.approx([1.03, 1.02, 0.938652], abs=1e-6)
    assert found.outages[0].secure
    stricter = study.replace(security={"outages": ["2-3"], "voltage": [0.95, 1.05]})
    assert not client.contingencies(stricter).outages[0].secure


def test_q_limits_follow_the_rows_mw_along_the_curve(client):
    study = varflow.load_study(DATA / "curve_along_profile.toml")
    mw = [[study.grid.generators["p_mw"][0], 190]]
    batch = client.evaluate(study, [study.controls.present], generation_mw=mw, details=True)
    assert batch.loss_mw[0] == pytest.approx(2.888478, abs=1e-5)
    assert batch.details.vm_pu[0] == pytest.approx(
        [1.026667, 1.013834, 0.978953, 0.964462], abs=1e-6
    )
    said = run_cli("evaluate", DATA / "curve_along_profile.toml", DATA / "curve_along_profile.csv")
    assert "2.8884" in said.stdout


@pytest.mark.parametrize("name", ["iron_loss_lv_tap.json", "shunt_losses_by_step.json"])
def test_a_saving_is_there_in_the_saved_file(client, name, tmp_path):
    result = client.optimize(DATA / name)
    varflow.save_case(DATA / name, result, out := tmp_path / name)
    net = runpp(out)
    assert losses_mw(net) == pytest.approx(result.loss_mw, abs=1e-6)
    assert net.res_bus.vm_pu.tolist() == pytest.approx(result.after.buses["vm_pu"], abs=1e-6)


@pytest.mark.parametrize(
    "name", ["vsc_capability_curve", "remote_terminal_open", "svc_slope", "svc_at_limit"]
)
def test_open_load_flow_gives_the_promised_losses(client, name, tmp_path):
    study = varflow.load_study(DATA / f"{name}.xiidm", q_limits=True)
    varflow.save_case(study, result := client.optimize(study), out := tmp_path / "out.xiidm")
    assert result.loss_mw < result.before.loss_mw
    assert powsybl.solve(out, True).loss_mw == pytest.approx(result.loss_mw, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "mvar"),
    [("shunt_block_off.raw", (0, 10)), ("sw_adjm.raw", (-15, -5, 0, 5, 10, 15, 20, 30))],
)
def test_a_switched_shunt_has_the_settings_that_its_blocks_give(name, mvar):
    assert varflow.load_study(DATA / name).grid.shunts["positions"][0].settings == mvar


def test_a_machine_at_a_load_bus_is_off_with_a_warning():
    (warning,) = varflow.load_study(DATA / "gen_type1.raw").warnings
    assert re.match("approximated: machines at type-1 buses are off.*2 unit 1", warning)


def test_a_set_point_is_written_on_every_machine_of_its_plant(client, tmp_path):
    result = client.optimize(path := DATA / "plant_offline_unit.raw")
    varflow.save_case(path, result, out := tmp_path / "out.raw")
    written = [float(vs) for vs in re.findall(r"(?m)^2,'.',\d+,0,80,-80,([^,]+)", out.read_text())]
    assert written == pytest.approx([result.vector[1]] * 2)
    assert result.vector[1] != 1.02


def test_a_negative_dc_power_is_sent_from_the_to_bus(client):
    ends = client.powerflow(DATA / "pp_dcline_neg.json").generators["p_mw"][2:]
    assert ends == pytest.approx([9.4, -10])


def test_an_svc_holds_its_bus(client):
    assert client.powerflow(DATA / "svc.json").buses["vm_pu"][3] == pytest.approx(1.0, abs=1e-7)


def test_tables_in_one_string_take_the_result(client, tmp_path):
    result = client.optimize(path := DATA / "tables_in_one_string.json")
    varflow.save_case(path, result, out := tmp_path / "out.json")
    assert losses_mw(runpp(out)) == pytest.approx(result.loss_mw, abs=1e-6)
