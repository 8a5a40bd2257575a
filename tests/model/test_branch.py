"""The branch model in NumPy, in the kernel and in the NLP gives one answer, and it is PYPOWER's."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.makeYbus import makeYbus
from support import grids, oracle
from support.model import resolve

import varflow
from optimizer_service.nlp.formulas import branch_constants, branch_flows
from varflow_model.branch import BranchModel
from varflow_model.control_kinds import ControlKind


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_three_statements_agree(client, seed):
    study = varflow.load_study(grids.random_case(seed))
    branches, rng = study.grid.branches.copy(), np.random.default_rng(seed)
    for column in ("from_g_pu", "from_b_pu", "to_g_pu", "to_b_pu"):
        branches[column] = rng.uniform(0, 0.02, len(branches))
    study = study.replace(case=dataclasses.replace(study.grid, branches=branches))
    vector = 0.8 * study.controls.present + 0.2 * oracle.random_vectors(study, 1, seed)[0]
    solution, topology = client.powerflow(study, vector), resolve(study).topology
    live = topology.live_branch
    kernel = np.array(solution.branches[live].tolist())[:, 2:6].T / 100

    ratio = resolve(study).settings(ControlKind.TAP, vector)[live]
    model = BranchModel.of(branches[live])._replace(ratio=ratio)
    ends = topology.from_bus[live], topology.to_bus[live]
    vm, va = solution.buses["vm_pu"], np.radians(solution.buses["va_deg"])
    v_from, v_to = ((vm * np.exp(1j * va))[end] for end in ends)
    from_from, from_to, to_from, to_to = model.admittances()
    s_from = v_from * np.conj(from_from * v_from + from_to * v_to)
    s_to = v_to * np.conj(to_from * v_from + to_to * v_to)
    assert kernel == pytest.approx(
        np.array([s_from.real, s_from.imag, s_to.real, s_to.imag]), abs=1e-10
    )

    for i, constants in enumerate(np.transpose(branch_constants(model)).tolist()):
        state = [float(values[end[i]]) for values in (vm, va) for end in ends]
        assert branch_flows(*state, 1.0, *constants) == pytest.approx(kernel[:, i], abs=1e-10)


def test_the_admittances_are_pypowers():
    case = grids.random_case(5)
    model = BranchModel.of(varflow.load_study(case).grid.branches)
    case["bus"][:, 0] -= 1
    case["branch"][:, :2] -= 1
    case["branch"][:, 10] = 1
    _, y_from, y_to = makeYbus(100.0, case["bus"], case["branch"])
    rows, ends = np.arange(len(case["branch"])), case["branch"][:, :2].astype(int).T
    theirs = [y.toarray()[rows, end] for y in (y_from, y_to) for end in ends]
    assert np.array(model.admittances()) == pytest.approx(np.array(theirs))
