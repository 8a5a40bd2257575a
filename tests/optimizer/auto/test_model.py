"""The NLP and the sensitivities must agree with the evaluator."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import grids, oracle
from support.model import resolve
from support.studies import begun, bundled

import varflow
from optimizer_service.auto.outage_cuts import emergency_excess, emergency_slopes
from optimizer_service.auto.relaxation import PENALTY, Relaxation
from optimizer_service.formulations.ipopt import ca
from optimizer_service.formulations.sensitivities import Sensitivities
from varflow_model.limits import Limits, Range, Security, ViolationKind
from varflow_model.objective import Objective


def relax(client, study):
    return Relaxation(begun(client, study), lambda: False)


def awkward(seed):
    """A made-up grid that also has ratings and magnetising branches."""
    study = varflow.load_study(grids.random_case(seed))
    branches, rng = study.grid.branches.copy(), np.random.default_rng(seed)
    for column in ("from_g_pu", "from_b_pu", "to_g_pu", "to_b_pu"):
        branches[column] = rng.uniform(0, 0.01, len(branches))
    branches["rating_mva"] = rng.choice([0, 10, 500], len(branches))
    grid = dataclasses.replace(study.grid, branches=branches)
    return study.replace(case=grid, load_scale=0.9, objective=Objective(1.0, 2.0, 0.5))


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_at_fixed_settings_the_model_gives_the_evaluators_figures(client, seed):
    study = awkward(seed)
    controls = study.controls
    vector = 0.9 * controls.present + 0.1 * oracle.random_vectors(study, 1, seed)[0]
    batch = client.evaluate(study, vector, details=True)
    relaxation = relax(client, study)
    relaxation._ceilings[:] = 0  # So that a present violation counts like any other.
    point, model = relaxation.solve(vector, vector, vector), relaxation.model
    x = point.state["x"]
    assert x[model.vm] == pytest.approx(batch.details.vm_pu[0], abs=1e-7)
    assert np.degrees(x[model.va]) == pytest.approx(batch.details.va_deg[0], abs=1e-5)
    excess = {kind: x[variables].sum() for kind, variables in model.excess.items()}
    objective = point.merit - PENALTY * relaxation.scale * sum(excess.values())
    assert objective == pytest.approx(batch.objective[0], abs=1e-4)
    assert excess["voltage"] == pytest.approx(batch.voltage_violation_pu[0], abs=1e-5)
    assert 100 * excess["generator_q"] == pytest.approx(
        batch.generator_q_violation_mvar[0], abs=1e-3
    )
    assert (excess["branch_flow"] > 1e-6) == (batch.branch_flow_violation_mva[0] > 1e-4)


def test_the_model_switches_generators_as_the_evaluator_does(client, load):
    study = load(bundled("ieee118", top="q_limits = true", limits="max_moves = 1"))
    present, relaxation = study.controls.present, relax(client, study)
    vm = relaxation.solve(present, present, present).state["x"][relaxation.model.vm]
    switched = client.powerflow(study).buses["vm_pu"]
    assert abs(switched - client.powerflow("ieee118").buses["vm_pu"]).max() > 5e-3
    assert vm == pytest.approx(switched, abs=1e-4)


def test_assembled_derivatives_are_those_of_the_whole_program(client):
    program = relax(client, awkward(3).replace(q_limits=True, limits=Limits(max_moves=1))).program
    problem, derivatives = program.compile()
    rng = np.random.default_rng(0)
    x, duals = (
        rng.uniform(0.9, 1.1, len(program.start)),
        rng.normal(size=len(program.constraint_lower)),
    )
    lagrangian = 0.7 * problem["f"] + ca.dot(duals, problem["g"])
    whole = [ca.jacobian(problem["g"], problem["x"]), ca.hessian(lagrangian, problem["x"])[0]]
    jacobian, hessian = ca.Function("whole", [problem["x"], problem["p"]], whole)(x, program.cost)
    assert np.allclose(derivatives["jac_g"](x, program.cost)[1].full(), jacobian.full())
    gradient = ca.Function(
        "whole", [problem["x"], problem["p"]], [ca.gradient(problem["f"], problem["x"])]
    )
    assert np.allclose(
        derivatives["grad_f"](x, program.cost)[1].full(), gradient(x, program.cost).full()
    )
    upper = derivatives["hess_lag"](x, program.cost, 0.7, duals).full()
    assert np.allclose(upper, np.triu(hessian.full()))


def radial_slack():
    """case14 with its slack behind one branch, so that bus 15 floats once the slack trips."""
    case = oracle.matpower_case("case14")
    case["bus"] = np.vstack([case["bus"], grids.bus(15, 3)])
    case["bus"][0, 1], case["gen"] = 2, np.vstack([case["gen"], grids.gen(15, 50, 1.06)])
    case["gen"][0, 1], case["gen"][0, 3:5] = 150, (999, -999)
    case["branch"] = np.vstack([case["branch"], grids.line(15, 1)])
    return case


@pytest.mark.parametrize(
    ("case", "name"),
    [
        *(("case30", name) for name in ("6-9", "2-4", "25-26", "9-11")),
        *(("ieee30", name) for name in ("generator:13", "generator:1")),
        *(("radial", name) for name in ("generator:15", "15-1")),
    ],
)
def test_slopes_after_an_outage_match_finite_differences(client, case, name):
    study = varflow.load_study(radial_slack() if case == "radial" else oracle.matpower_path(case))
    study = study.replace(security=Security((name,), Range(0.99, 1.0), rating_scale=0.3))
    resolved, at = resolve(study), study.controls.present

    def after(vector):
        solution = client.contingencies(study, vector, voltages=True)
        return Sensitivities.after_outage(
            resolved, vector, solution, 0, resolved.outages[0]
        ), solution

    here, solution = after(at)
    excess = emergency_excess(resolved, here)
    assert excess.max() == pytest.approx(solution.outages[0].worst_violation_pu)
    limits = np.flatnonzero(excess > 0)
    way = 1e-6 * resolved.control_base * np.random.default_rng(0).normal(size=len(at))
    up, down = (emergency_excess(resolved, after(at + s * way)[0])[limits] for s in (1, -1))
    assert emergency_slopes(here, limits) @ way == pytest.approx((up - down) / 2, abs=1e-8)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_slopes_in_the_base_case_match_finite_differences(client, seed, q_limits):
    study = awkward(seed).replace(q_limits=q_limits)
    resolved, at = resolve(study), study.controls.present
    way = 1e-6 * resolved.control_base * np.random.default_rng(seed).normal(size=len(at))
    here = Sensitivities.of(resolved, at, client.powerflow(study))
    batch = client.evaluate(study, [at + way, at - way], details=True)
    details, by_bus = batch.details, resolved.topology.by_bus
    flows = np.maximum(
        np.hypot(details.p_from_mw, details.q_from_mvar),
        np.hypot(details.p_to_mw, details.q_to_mvar),
    )
    assert here.of_losses() @ way == pytest.approx(-np.diff(batch.loss_mw)[0] / 200, abs=1e-8)
    for kind, (up, down) in {
        ViolationKind.VOLTAGE: details.vm_pu,
        ViolationKind.GENERATOR_Q: [by_bus(q) / 100 for q in details.generator_q_mvar],
        ViolationKind.SLACK_P: [by_bus(p) / 100 for p in details.generator_p_mw],
        ViolationKind.BRANCH_FLOW: flows / 100,
    }.items():
        slopes = here.of_limited(kind, np.arange(len(up)))
        assert slopes @ way == pytest.approx((up - down) / 2, abs=2e-8), kind
