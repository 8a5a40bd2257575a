"""Tiny grids with one awkward feature each.

`data/expected.csv` is from a plain root-finder for RAW, Open Load Flow with one slack for XIIDM and
UCTE, and `runpp` for pandapower.
"""

import csv
from pathlib import Path

import pytest
from support.model import resolve

import varflow

DATA = Path(__file__).parent / "data"
EXPECTED = list(csv.DictReader((DATA / "expected.csv").read_text().splitlines()))


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["file"])
def test_each_solves_as_its_own_tool_does(client, row):
    solved = client.powerflow(DATA / row["file"], q_limits=row["q_limits"] == "true")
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
