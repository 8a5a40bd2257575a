import numpy as np
import pytest
from pypower import idx_brch, idx_bus, idx_gen
from support import oracle

import varflow
from varflow_model.limits import Limits

BASE_LOSS_MW = {"ieee14": 13.3933, "ieee30": 17.5569, "ieee57": 27.8638, "ieee118": 132.8629}


@pytest.mark.parametrize("name", BASE_LOSS_MW)
def test_base_losses(client, name):
    study = varflow.load_study(name)
    assert client.powerflow(study).loss_mw == pytest.approx(BASE_LOSS_MW[name], abs=5e-5)
    batch = client.evaluate(study, study.controls.present)
    assert batch.loss_mw == pytest.approx([BASE_LOSS_MW[name]], abs=5e-5)


@pytest.mark.parametrize("name", BASE_LOSS_MW)
def test_random_vectors_match_in_voltages_q_and_flows(client, name):
    study, case = varflow.load_study(name), oracle.matpower_case(name)
    vectors = oracle.random_vectors(study, 20)
    batch = client.evaluate(study, vectors, details=True)
    details, load_bus = batch.details, case["bus"][:, idx_bus.BUS_TYPE] == idx_bus.PQ
    for row, vector in enumerate(vectors):
        solved = oracle.solve(oracle.with_settings(case, study.controls.names, vector))
        bus, gen, branch = solved["bus"], solved["gen"], solved["branch"]
        for ours, theirs, unit in [
            (details.vm_pu, bus[:, idx_bus.VM], 1),
            (details.va_deg, bus[:, idx_bus.VA], np.degrees(1)),
            (details.generator_p_mw, gen[:, idx_gen.PG], 100),
            (details.generator_q_mvar, gen[:, idx_gen.QG], 100),
            (details.p_from_mw, branch[:, idx_brch.PF], 100),
            (details.q_from_mvar, branch[:, idx_brch.QF], 100),
            (details.p_to_mw, branch[:, idx_brch.PT], 100),
            (details.q_to_mvar, branch[:, idx_brch.QT], 100),
            (batch.loss_mw, oracle.loss_mw(solved), 100),
            (batch.average_voltage_pu, bus[:, idx_bus.VM].mean(), 1),
            (batch.voltage_deviation_pu, abs(bus[load_bus, idx_bus.VM] - 1).sum(), 1),
        ]:
            np.testing.assert_allclose(ours[row], theirs, rtol=0, atol=1e-7 * unit)


def test_each_kind_of_violation_has_pypowers_size(client):
    case = oracle.matpower_case("case30")
    case["gen"][0, idx_gen.PMAX] = 26.5
    study = varflow.load_study(case).replace(limits=Limits(slack_p=True))
    vectors = oracle.random_vectors(study, 12)
    batch = client.evaluate(study, vectors, details=True)

    def beyond(value, low, high):
        return value - np.clip(value, low, high)

    for row, vector in enumerate(vectors):
        solved = oracle.solve(oracle.with_settings(case, study.controls.names, vector))
        bus, gen, branch = solved["bus"], solved["gen"], solved["branch"]
        flow = np.maximum(
            np.hypot(branch[:, idx_brch.PF], branch[:, idx_brch.QF]),
            np.hypot(branch[:, idx_brch.PT], branch[:, idx_brch.QT]),
        )
        at_bus = np.eye(len(bus))[gen[:, idx_gen.GEN_BUS].astype(int) - 1]
        expected = {
            "voltage_violation_pu": beyond(*bus[:, [idx_bus.VM, idx_bus.VMIN, idx_bus.VMAX]].T),
            "generator_q_violation_mvar": beyond(
                *gen[:, [idx_gen.QG, idx_gen.QMIN, idx_gen.QMAX]].T
            )
            @ at_bus,
            "slack_p_violation_mw": beyond(gen[0, idx_gen.PG], 0, 26.5) * at_bus[0],
            "branch_flow_violation_mva": beyond(flow, 0, branch[:, idx_brch.RATE_A]),
        }
        for name, excess in expected.items():
            assert getattr(batch, name).any()
            assert getattr(batch, name)[row] == pytest.approx(abs(excess).sum(), abs=1e-5)
            assert getattr(batch.details, name)[row] == pytest.approx(excess, abs=1e-5)
        per_unit = np.concatenate(
            [abs(excess) / (1 if "pu" in name else 100) for name, excess in expected.items()]
        )
        assert batch.total_violation_pu[row] == pytest.approx(per_unit.sum(), abs=1e-7)
        assert batch.worst_violation_pu[row] == pytest.approx(per_unit.max(), abs=1e-7)
        assert len(client.powerflow(study, vector).violations) == (per_unit > 1e-5).sum()


@pytest.mark.parametrize(("excess_pu", "holds"), [(0.9e-5, True), (1.1e-5, False)])
def test_a_limit_holds_within_its_tolerance(client, excess_pu, holds):
    case = oracle.matpower_case("case9")
    case["bus"][4, idx_bus.VMAX] = oracle.solve(case)["bus"][4, idx_bus.VM] - excess_pu
    solution = client.powerflow(case)
    assert solution.feasible is holds
    assert [(v.kind, v.element) for v in solution.violations] == [("voltage", "5")] * (not holds)


def test_no_row_that_pypower_solves_is_lost(client):
    """Near the edge of what solves, where giving up early would show."""
    case = oracle.matpower_case("case57")
    case["bus"][:, [idx_bus.PD, idx_bus.QD]] *= 1.6
    study = varflow.load_study(case)
    vectors = oracle.random_vectors(study, 400)
    failed = vectors[~client.evaluate(study, vectors).converged]
    assert 20 < len(failed) < 380
    for vector in failed[:40]:
        assert oracle.solve(oracle.with_settings(case, study.controls.names, vector)) is None


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case1888rte", "case2848rte", "case6495rte"])
def test_hard_grids_solve_from_a_flat_start(client, name):
    case = oracle.matpower_case(name)
    expected = oracle.solve(case)  # From the voltages that the file stores.
    case["bus"][:, 7:9] = 1.0, 0.0
    found = client.powerflow(case)
    assert found.buses["vm_pu"] == pytest.approx(expected["bus"][:, 7], abs=1e-6)
