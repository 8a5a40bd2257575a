"""Files' own ids and positions, from the reader to the result."""

import re

import numpy as np
import pytest
from support import oracle, samples
from support.model import definition_of
from support.processes import run_cli, run_json

import varflow
from optimizer_service.population import METHODS
from varflow_model.devices import BusMode
from varflow_model.limits import Security

RHO = np.linspace(0.9, 1.1, 17)
# Circuit 2 of 3-5 comes first.
RAW = samples.RAW.replace("3,5,'1'", "3,5,'2',0.01,0.06,0,1,1,1,0,0,0,0,1,1,0,1,1\n3,5,'1'")


@pytest.fixture
def load(tmp_path):
    def load(name, text, study=None):
        (tmp_path / name).write_text(text)
        if study is None:
            return varflow.load_study(tmp_path / name)
        (tmp_path / "study.toml").write_text(f'case = "{name}"\n{study}')
        return varflow.load_study(tmp_path / "study.toml")

    return load


def shunt(name, mvar, sections, on):
    return (
        f'<shunt id="{name}" sectionCount="{on}" voltageRegulatorOn="false" bus="B" '
        f'connectableBus="B"><shuntLinearModel bPerSection="{mvar / 1e4}" gPerSection="0" '
        f'maximumSectionCount="{sections}"/></shunt>'
    )


def xiidm(*shunts):
    """Its tap's gains are even, so its turns ratios are not. Positions run from -8 to 8."""
    steps = "".join(f'<step r="0" x="0" g="0" b="0" rho="{rho}"/>' for rho in RHO)
    text = re.sub(r"(?s)<step.*(?=</ratioTapChanger>)", steps, samples.XIIDM)
    text = text.replace('lowTapPosition="0" tapPosition="1"', 'lowTapPosition="-8" tapPosition="0"')
    return re.sub(r"(?s)<staticVarCompensator.*?/>", "".join(shunts), text)


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_every_method_ends_on_uneven_positions(client, load, method):
    study = load("g.xiidm", xiidm(shunt("C", 7, 3, 1)))
    result = client.optimize(study, method=method, max_evaluations=300)
    _, tap, bank = result.controls
    assert (tap.id, tap.position_before, bank.id, bank.position_before) == ("T", 0, "C", 1)
    assert tap.after == pytest.approx(1 / RHO[tap.position_after + 8], abs=1e-9)
    assert bank.after == pytest.approx(7 * bank.position_after)
    assert result.loss_mw < result.before.loss_mw


def test_auto_finds_the_best_of_all_uneven_positions(client, load):
    blocks = '[[controls.taps]]\nbranches = ["T"]\n[[controls.shunts]]\nbuses = ["C", "K"]'
    study = load("g.xiidm", xiidm(shunt("C", 7, 2, 1), shunt("K", 10, 2, 0)), blocks)
    every = [(1 / rho, 7 * c + 10 * k) for rho in RHO for c in range(3) for k in range(3)]
    batch, result = client.evaluate(study, every), client.optimize(study)
    assert result.loss_mw == pytest.approx(batch.loss_mw[batch.feasible].min(), abs=1e-9)
    c, k = result.controls[1].banks
    assert [(c.id, c.position_before), (k.id, k.position_before)] == [("C", 1), ("K", 0)]
    assert 7 * c.position_after + 10 * k.position_after == pytest.approx(result.vector[1])


def test_a_shunt_named_by_its_id_moves_alone(load):
    text = xiidm(shunt("C", 7, 2, 1), shunt("K", 10, 2, 0))
    controls = load("g.xiidm", text, '[[controls.shunts]]\nbuses = ["K"]').controls
    assert (controls.names, controls.ids) == (["shunt:2"], ["K"])
    assert controls.snap([[0], [15], [99]]).ravel() == pytest.approx([7, 17, 27])


def test_the_json_gives_ids_and_integer_positions(optimizer, load, tmp_path):
    load("g.xiidm", xiidm())
    printed = run_json("optimize", tmp_path / "g.xiidm", "--server", optimizer.address)
    voltage, tap = printed["controls"]
    assert [voltage[key] for key in ("id", "position_before", "position_after")] == [
        "G",
        None,
        None,
    ]
    assert (tap["name"], tap["id"], tap["position_before"]) == ("tap:1-2", "T", 0)
    assert type(tap["position_after"]) is int


def test_a_range_and_step_of_the_studys_own_count_from_the_low_end():
    controls = varflow.load_study("ieee118").controls
    tap = controls.names.index("tap:8-5")
    assert (controls.ids[tap], controls.present[tap]) == ("8-5", 0.985)
    assert controls.positions(controls.present)[tap] == 3
    assert controls.positions(controls.upper)[tap] == 8


def test_raw_devices_are_named_by_their_own_codes(load):
    study = load(
        "g.raw",
        RAW,
        """
        controls.locked = ["2 unit 1"]
        controls.voltages = {}
        controls.taps = {branches = ["2-3 ckt 1", "1-3-4 ckt 1"]}
        controls.shunts = {buses = ["5 switched shunt 1"]}
        security.outages = ["3-5 ckt 1", "3-5#1", "2 unit 1"]
        """,
    )
    assert study.controls.names == ["voltage:1", "voltage:2", "tap:2-3", "tap:1-6", "shunt:5"]
    assert [control.max_change for control in definition_of(study).controls[:2]] == [None, 0]
    assert study.outages == ["3-5#2", "3-5#1", "generator:2"]
    assert study.grid.loads["id"].tolist() == ["3 load 1", "4 load 1", "5 load 1"]
    # One reactor step and three of a capacitor, beside a fixed shunt of 1 MVAr.
    assert study.controls.positions([1, 1, 0.9, 1.1, -9])[2:] == [0, 32, -1]


def test_output_shows_the_files_circuit_id(client, evaluator, load, tmp_path):
    text = RAW.replace("5,'1',0,1,1,10,2", "5,'1',1,1,1,10,2")
    (worst, *_) = client.powerflow(load("g.raw", text)).violations
    assert (worst.element, worst.element_id) == ("3-5#1", "3-5 ckt 2")
    done = run_cli("contingencies", tmp_path / "g.raw", "--server", evaluator.address, status=3)
    assert "3-5 ckt 1" in done.stdout
    assert "#" not in done.stdout


def test_pandapower_devices_keep_their_index_and_tap_position(load):
    controls = load("g.json", samples.pandapower_file()).controls
    assert controls.ids == ["ext_grid 0", "trafo 0", "shunt 0"]
    assert controls.positions(controls.present) == [None, -1, 1]


def test_an_unknown_id_gets_a_suggestion(load):
    with pytest.raises(varflow.InputError, match=r'branches: .*did you mean "2-3 ckt 1"'):
        load("g.raw", RAW, '[[controls.taps]]\nbranches = ["2-3 ckt"]')


def test_a_solve_gives_each_buss_final_mode(client):
    solution = client.powerflow("ieee118", q_limits=True)
    case, modes = oracle.matpower_case("ieee118"), solution.buses["mode"]
    rows, q = case["gen"][:, 0].astype(int) - 1, solution.generators["q_mvar"]
    assert (modes[rows] == BusMode.AT_Q_MAX).tolist() == np.isclose(q, case["gen"][:, 3]).tolist()
    assert (modes[rows] == BusMode.AT_Q_MIN).tolist() == np.isclose(q, case["gen"][:, 4]).tolist()
    assert set(varflow.tables(solution)["buses"]["mode"]) == {
        "pq",
        "pv",
        "slack",
        "at_q_min",
        "at_q_max",
    }


def test_a_generator_with_fixed_q_stays_when_the_regulator_beside_it_trips(client, load):
    study = load("g.xiidm", samples.XIIDM).replace(security=Security(("V",), q_limits=False))
    after = client.contingencies(study, voltages=True)
    without = client.powerflow(load("g.xiidm", re.sub(r"(?s)<staticVar.*?/>", "", samples.XIIDM)))
    assert after.outage_vm_pu[0] == pytest.approx(without.buses["vm_pu"], abs=1e-9)
    assert after.outage_modes[0].tolist() == [BusMode.SLACK, BusMode.PQ]
