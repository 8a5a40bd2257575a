"""The model that proposes must agree with the evaluator that judges."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import grids, oracle
from support.studies import bundled

import varflow
from optimizer_service.auto.after_outage import AfterOutage
from optimizer_service.auto.ipopt import ca
from optimizer_service.auto.relaxation import PRICE, Relaxation
from optimizer_service.moves import Moves
from varflow_api.study import Limits, Objective, Range, Security


def relax(client, study):
    resolved = study._resolved
    return Relaxation(resolved, Moves(resolved), client.powerflow(study), lambda: False)


def awkward(seed):
    """A made-up grid that also has ratings and magnetising branches."""
    study = varflow.load_study(grids.random_case(seed))
    branches, rng = study._definition.grid.branches.copy(), np.random.default_rng(seed)
    for column in ("from_g_pu", "from_b_pu", "to_g_pu", "to_b_pu"):
        branches[column] = rng.uniform(0, 0.01, len(branches))
    branches["rating_mva"] = rng.choice([0, 10, 500], len(branches))
    grid = dataclasses.replace(study._definition.grid, branches=branches)
    return study._with(grid=grid, load_scale=0.9, objective=Objective(1.0, 2.0, 0.5))


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_at_fixed_settings_the_model_gives_the_evaluators_figures(client, seed):
    study = awkward(seed)
    controls = study.controls
    vector = 0.9 * controls.present + 0.1 * oracle.random_vectors(study, 1, seed)[0]
    batch = client.evaluate(study, vector, details=True)
    relaxation = relax(client, study)
    point, model = relaxation.solve(vector, vector, vector), relaxation.model
    x = point.state["x"]
    assert x[model.vm] == pytest.approx(batch.details.vm_pu[0], abs=1e-7)
    assert np.degrees(x[model.va]) == pytest.approx(batch.details.va_deg[0], abs=1e-5)
    excess = {kind: x[variables].sum() for kind, variables in model.excess.items()}
    objective = point.merit - PRICE * relaxation.scale * sum(excess.values())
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
    program = relax(
        client, awkward(3)._with(q_limits=True, limits=Limits(max_moves=1))
    ).model.program
    problem, derivatives = program.compile()
    rng = np.random.default_rng(0)
    x, duals = rng.uniform(0.9, 1.1, len(program.start)), rng.normal(size=len(program.row_lower))
    lagrangian = 0.7 * problem["f"] + ca.dot(duals, problem["g"])
    whole = [ca.jacobian(problem["g"], problem["x"]), ca.hessian(lagrangian, problem["x"])[0]]
    jacobian, hessian = ca.Function("whole", [problem["x"], problem["p"]], whole)(x, program.cost)
    assert np.allclose(derivatives["jac_g"](x, program.cost)[1].full(), jacobian.full())
    upper = derivatives["hess_lag"](x, program.cost, 0.7, duals).full()
    assert np.allclose(upper, np.triu(hessian.full()))


@pytest.mark.parametrize("name", ["6-9", "2-4", "25-26", "9-11", "generator:13", "generator:1"])
def test_slopes_after_an_outage_match_finite_differences(client, name):
    study = varflow.load_study(oracle.matpower_path("case30" if "-" in name else "ieee30"))
    study = study._with(security=Security((name,), Range(0.99, 1.0), rating_scale=0.3))
    resolved, at = study._resolved, study.controls.present
    model = relax(client, study).model

    def after(vector):
        solution = client.contingencies(study, vector, voltages=True)
        return AfterOutage(model, resolved, resolved.outages[0], vector, solution), solution

    here, solution = after(at)
    assert here.excess_pu.max() == pytest.approx(solution.outages[0].worst_violation_pu)
    limits = np.flatnonzero(here.excess_pu > 0).tolist()
    way = 1e-6 * model.unit * np.random.default_rng(0).normal(size=len(at))
    change = (after(at + way)[0].excess_pu - after(at - way)[0].excess_pu)[limits] / 2
    assert here.slopes(limits) @ way == pytest.approx(change, abs=1e-8)
