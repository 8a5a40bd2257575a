"""Automatic taps and shunts: how they act, and advice that still holds when other tools' act."""

import dataclasses

import numpy as np
import pandapower
import pandapower.networks
import pandas
import pypowsybl
import pytest
from pandapower.control import DiscreteTapControl
from pypower import idx_bus
from pypowsybl import loadflow
from scipy.optimize import brentq
from support import grids, oracle, powsybl
from support.samples import RAW

import varflow
from varflow._results.layout.result import result_blocks
from varflow_api.solution import RegulatorStatus
from varflow_model.positions import PositionTable
from varflow_model.regulators import Regulator

INCREMENTAL = "INCREMENTAL_VOLTAGE_CONTROL"


def regulated_network(seed, band_kv=1.6):
    """Two feeders behind tap changers, of which one has two in parallel, and a bank beyond."""
    rng, network = np.random.default_rng(seed), pypowsybl.network.create_empty()
    network.create_substations(id="S")
    for name, kv in {"A": 225, "B": 225, "C": 63, "D": 63, "E": 63}.items():
        limits = {"low_voltage_limit": 0.9 * kv, "high_voltage_limit": 1.1 * kv}
        level = {"substation_id": "S", "topology_kind": "BUS_BREAKER", "nominal_v": kv}
        network.create_voltage_levels(id=f"V{name}", **level, **limits)
        network.create_buses(id=name, voltage_level_id=f"V{name}")
        if name != "A":
            power = {"p0": rng.uniform(10, 40), "q0": rng.uniform(0, 15)}
            network.create_loads(id=f"L{name}", voltage_level_id=f"V{name}", bus_id=name, **power)
    unit = {
        "target_p": 100,
        "target_v": 227,
        "min_p": 0,
        "max_p": 500,
        "voltage_regulator_on": True,
    }
    network.create_generators(id="G", voltage_level_id="VA", bus_id="A", **unit)

    def ends(first, second):
        levels = {"voltage_level1_id": f"V{first}", "voltage_level2_id": f"V{second}"}
        return {"bus1_id": first, "bus2_id": second, **levels}

    for name, r, x in ("AB", 5, 25), ("AB2", 5, 25), ("DE", 1, 4):
        network.create_lines(id=name, r=r, x=x, g1=0, b1=0, g2=0, b2=0, **ends(*name[:2]))
    targets = dict(zip("CD", rng.uniform(60, 66, 2), strict=True))
    for name, bus in ("T1", "C"), ("T2", "C"), ("T3", "D"):
        rated = {"rated_u1": 225, "rated_u2": 63, "r": 0.2, "x": 5, "g": 0, "b": 0}
        network.create_2_windings_transformers(id=name, **rated, **ends("B", bus))
        changer = {
            "tap": 8,
            "low_tap": 0,
            "oltc": True,
            "regulating": True,
            "regulated_side": "TWO",
        }
        changer |= {"target_v": targets[bus], "target_deadband": band_kv}
        steps = [
            {"rho": 0.9 + n / 80, "r": 0.0, "x": n - 8.0, "g": 0.0, "b": 0.0} for n in range(17)
        ]
        network.create_ratio_tap_changers(frame(name, [changer]), frame(name, steps))
    bank = {"voltage_level_id": "VE", "bus_id": "E", "model_type": "LINEAR", "section_count": 1}
    bank |= {"target_v": rng.uniform(60, 64), "target_deadband": 1.5}
    sections = {"g_per_section": 0.0, "b_per_section": 2 / 63**2, "max_section_count": 6}
    network.create_shunt_compensators(frame("bank", [bank]), frame("bank", [sections]))
    network.update_shunt_compensators(id="bank", voltage_regulation_on=True)
    return network


def frame(name, rows):
    return pandas.DataFrame(rows, index=pandas.Index([name] * len(rows), name="id"))


def with_regulators_on(network):
    """Open Load Flow's losses, and how many positions its regulators travel."""
    parameters = powsybl._parameters(slack_bus="VA_0")
    parameters.transformer_voltage_control_on = True
    parameters.shunt_compensator_voltage_control_on = True
    modes = dict.fromkeys(("transformerVoltageControlMode", "shuntVoltageControlMode"), INCREMENTAL)
    parameters.provider_parameters |= modes
    assert loadflow.run_ac(network, parameters)[0].status == loadflow.ComponentStatus.CONVERGED
    branches = network.get_lines(), network.get_2_windings_transformers()
    taps, banks = (
        network.get_ratio_tap_changers(),
        network.get_shunt_compensators(all_attributes=True),
    )
    travelled = abs(taps["solved_tap_position"] - taps["tap"]).sum()
    travelled += abs(banks["solved_section_count"] - banks["section_count"]).sum()
    return sum((each["p1"] + each["p2"]).sum() for each in branches), travelled


def put_at_rest(network, solution):
    for state in solution.regulators:
        if state.id == "bank":
            network.update_shunt_compensators(id="bank", section_count=state.position)
        else:
            network.update_ratio_tap_changers(id=state.id, tap=state.position)


@pytest.mark.parametrize("seed", range(6))
def test_they_come_to_rest_where_open_load_flow_moves_nothing(client, seed):
    study = varflow.load_study(network := regulated_network(seed), regulators="acting")
    solution = client.powerflow(study)
    assert any(state.position != state.position_before for state in solution.regulators)
    assert solution.regulators[0].position == solution.regulators[1].position
    for state in solution.regulators:
        if state.status is RegulatorStatus.IN_BAND:
            assert abs(state.vm_pu - state.target_pu) <= state.dead_band_pu / 2
        else:
            assert state.status is RegulatorStatus.AT_LIMIT
            assert state.position in ((0, 6) if state.id == "bank" else (0, 16))
    put_at_rest(network, solution)
    assert with_regulators_on(network) == (pytest.approx(solution.loss_mw), 0)
    no_controls = client.powerflow(study.replace(controls=None))
    assert no_controls.loss_mw == pytest.approx(solution.loss_mw)


def test_a_row_has_the_same_bits_in_any_batch_and_a_control_that_is_set_stays(client):
    study = varflow.load_study(regulated_network(1), regulators="acting")
    vectors = np.tile(study.controls.present, (19, 1))
    vectors[:, 0] = np.linspace(0.95, 1.08, 19)
    whole = client.evaluate(study, vectors)
    for row in 0, 7, 18:
        assert client.evaluate(study, vectors[row]).loss_mw[0] == whole.loss_mw[row]
        assert client.powerflow(study, vectors[row]).loss_mw == whole.loss_mw[row]
    vectors[0, 3] = study.controls.upper[3]
    state = client.powerflow(study, vectors[0]).regulators[2]
    assert (state.status, state.setting) == (RegulatorStatus.HELD, vectors[0, 3])
    fewer = study.replace(controls={"taps": [], "shunts": []})
    assert client.sensitivities(fewer).loss_mw == pytest.approx(
        client.sensitivities(study).loss_mw[:1]
    )


def test_a_band_narrower_than_a_step_is_reported_as_hunting(client):
    study = varflow.load_study(regulated_network(2, band_kv=0.01), regulators="acting")
    solution = client.powerflow(study)
    assert {state.status for state in solution.regulators[:3]} == {RegulatorStatus.HUNTING}
    assert all(abs(state.vm_pu - state.target_pu) < 0.0075 for state in solution.regulators[:3])
    assert "hunt" in solution.warnings[-1]
    assert client.evaluate(study, study.controls.present).hunting.tolist() == [True]


def test_a_continuous_shunt_holds_its_target_as_a_root_finder_does(client):
    buses = [grids.bus(1, 3), grids.bus(2, p=60, q=30, b=1)]
    case = grids.case(buses, [grids.gen(1, v=1.02)], [grids.line(1, 2)])
    grid = varflow.load_study(case).grid
    shunts = grid.shunts.copy()
    shunts["positions"] = PositionTable((-80.0, 80.0), continuous=True)
    shunts["regulator"] = Regulator(automatic=True, bus=2, target=1.0)
    study = varflow.load_study(dataclasses.replace(grid, shunts=shunts), regulators="acting")

    def error(mvar):
        return (
            oracle.solve(oracle.with_settings(case, ["shunt:2"], [mvar]))["bus"][1, idx_bus.VM] - 1
        )

    (state,) = client.powerflow(study).regulators
    assert state.setting == pytest.approx(brentq(error, -80, 80), abs=1e-3)


def test_they_act_after_an_outage_only_if_the_study_says_so(client):
    network = regulated_network(3)
    put_at_rest(network, client.powerflow(varflow.load_study(network, regulators="acting")))
    security = {"outages": ["AB2", "T2"], "max_drop": 0.004}
    frozen = varflow.load_study(network, security=security)
    acting = frozen.replace(security={"regulators": "acting"})
    found = client.contingencies(acting, voltages=True)
    for vm_pu, name in zip(found.outage_vm_pu, security["outages"], strict=True):
        without = client.powerflow(frozen.replace(regulators="acting"), out_of_service=[name])
        assert vm_pu == pytest.approx(without.buses["vm_pu"], abs=1e-8)
    assert (
        abs(found.outage_vm_pu - client.contingencies(frozen, voltages=True).outage_vm_pu).max()
        > 0.01
    )
    drops = (found.buses["vm_pu"] - found.outage_vm_pu).max(axis=1) - 0.004
    swept = [outage.worst_violation_pu for outage in client.contingencies(acting).outages]
    assert swept == pytest.approx(drops.clip(min=0))
    batch = client.evaluate(acting, [acting.controls.present] * 2, details=True)
    assert batch.details.outage_violation_pu.tolist() == [swept] * 2


@pytest.mark.parametrize(
    "keys",
    [{}, {"limits": {"max_moves": 3}}, {"controls": {"taps": [], "shunts": []}}],
    ids=["free", "few moves", "set-points alone"],
)
@pytest.mark.parametrize("search", [{}, {"method": "cpso", "max_evaluations": 1500}])
def test_advice_holds_with_open_load_flows_regulators_on(client, tmp_path, keys, search):
    network = regulated_network(4)
    put_at_rest(network, client.powerflow(varflow.load_study(network, regulators="acting")))
    study = varflow.load_study(network, **keys)
    result = client.optimize(study, explain=False, **search)
    assert result.loss_mw < result.before.loss_mw - 0.001
    assert result.move_count == len(result.moves) <= keys.get("limits", {}).get("max_moves", 9)
    assert all(move.target for move in result.moves if not move.name.startswith("voltage"))
    assert "the advice holds" in str(result_blocks(result, study))
    varflow.save_case(study, result, tmp_path / "new.xiidm")
    varflow.apply_result(study, result, network)
    for saved in network, pypowsybl.network.load(str(tmp_path / "new.xiidm")):
        assert with_regulators_on(saved) == (pytest.approx(result.loss_mw), 0)


def test_a_grid_that_is_not_at_rest_is_said_to_be_or_is_brought_to_rest_first(client):
    keys = {"limits": {"max_moves": 1}, "controls": {"taps": [], "shunts": []}}
    frozen = varflow.load_study(regulated_network(0), **keys)
    result = client.optimize(frozen, explain=False)
    assert result.regulator_check.moved
    assert 'set regulators = "acting"' in str(result_blocks(result, frozen))
    result = client.optimize(acting := frozen.replace(regulators="acting"), explain=False)
    assert result.before.loss_mw == pytest.approx(client.powerflow(acting).loss_mw)
    assert result.moves
    assert not result.regulator_check.moved


@pytest.mark.slow
def test_oberrhein_keeps_its_saving_under_pandapowers_controllers(client, tmp_path):
    net = pandapower.networks.mv_oberrhein()
    for index in net.trafo.index:
        DiscreteTapControl(net, index, 1.0, 1.03)
    pandapower.runpp(net, run_control=True, numba=False)
    result = client.optimize(study := varflow.load_study(net), explain=False)
    assert result.loss_mw < 0.95 * result.before.loss_mw
    varflow.save_case(study, result, tmp_path / "new.json")
    varflow.apply_result(study, result, net)
    for saved in net, pandapower.from_json(str(tmp_path / "new.json")):
        pandapower.runpp(saved, run_control=True, numba=False)
        losses = saved.res_line["pl_mw"].sum() + saved.res_trafo["pl_mw"].sum()
        assert losses == pytest.approx(result.loss_mw, rel=1e-5)


@pytest.mark.parametrize("band", [",1.05,0.95,17,0,0,0,0", ""], ids=["given", "left out"])
def test_a_raw_file_gets_each_band_around_the_new_voltage(client, tmp_path, band):
    (path := tmp_path / "g.raw").write_text(RAW.replace(",1.05,0.95,17,0,0,0,0", band))
    result = client.optimize(study := varflow.load_study(path), explain=False)
    varflow.save_case(study, result, tmp_path / "new.raw")
    saved = client.powerflow(varflow.load_study(tmp_path / "new.raw", regulators="acting"))
    states = {state.name: state for state in saved.regulators}
    retargeted = [move for move in result.moves if move.target]
    assert "tap:2-3" in {move.name for move in retargeted}
    for move in retargeted:
        assert states[move.name].target_pu == pytest.approx(states[move.name].vm_pu, abs=1e-4)
        assert states[move.name].dead_band_pu == pytest.approx(move.target.dead_band_pu)
    assert saved.loss_mw == pytest.approx(result.loss_mw, rel=1e-4)
