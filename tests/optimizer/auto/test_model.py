"""The NLP must agree with the evaluator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import oracle
from support.studies import awkward, bundled, nlp_of

from optimizer_service.nlp.ipopt import ca
from varflow_model.limits import Limits


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_at_fixed_settings_the_model_gives_the_evaluators_figures(client, seed):
    study = awkward(seed)
    controls = study.controls
    vector = 0.9 * controls.present + 0.1 * oracle.random_vectors(study, 1, seed)[0]
    batch = client.evaluate(study, vector, details=True)
    nlp = nlp_of(client, study)
    nlp._ceilings[:] = 0  # So that a present violation counts like any other.
    point, model = nlp.solve(vector, vector, vector), nlp.model
    x = point.state["x"]
    assert x[model.vm] == pytest.approx(batch.details.vm_pu[0], abs=1e-7)
    assert np.degrees(x[model.va]) == pytest.approx(batch.details.va_deg[0], abs=1e-5)
    excess = {kind: x[variables].sum() for kind, variables in model.excess.items()}
    objective = point.merit - nlp.penalty_scale * nlp._harm_weight * nlp._problem.scale * sum(
        excess.values()
    )
    assert objective == pytest.approx(batch.objective[0], abs=1e-4)
    assert excess["voltage"] == pytest.approx(batch.voltage_violation_pu[0], abs=1e-5)
    assert 100 * excess["generator_q"] == pytest.approx(
        batch.generator_q_violation_mvar[0], abs=1e-3
    )
    assert (excess["branch_flow"] > 1e-6) == (batch.branch_flow_violation_mva[0] > 1e-4)


def test_the_model_switches_generators_as_the_evaluator_does(client, load):
    study = load(bundled("ieee118", top="q_limits = true", limits="max_moves = 1"))
    present, nlp = study.controls.present, nlp_of(client, study)
    vm = nlp.solve(present, present, present).state["x"][nlp.model.vm]
    switched = client.powerflow(study).buses["vm_pu"]
    assert abs(switched - client.powerflow("ieee118").buses["vm_pu"]).max() > 5e-3
    assert vm == pytest.approx(switched, abs=1e-4)


def test_assembled_derivatives_are_those_of_the_whole_program(client):
    program = nlp_of(client, awkward(3).replace(q_limits=True, limits=Limits(max_moves=1))).program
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
