"""Sensitivities must be the finite differences of the evaluator's own power flows."""

import dataclasses

import numpy as np
import pytest
from support import grids, oracle, powsybl

import varflow
from varflow_model.limits import Security
from varflow_model.participation import Slack
from varflow_model.row_injections import RowInjections
from varflow_runtime.study_handle import StudyHandle

STEP_PU = 2e-5
SLACKS = pytest.mark.parametrize("slack", list(Slack))
Q_LIMITS = pytest.mark.parametrize("q_limits", [False, True])


@pytest.fixture
def evaluators(client):
    return client._services.evaluators()


def awkward(seed):
    """A made-up grid that also has ratings and magnetising branches."""
    study = varflow.load_study(grids.random_case(seed))
    branches, rng = study.grid.branches.copy(), np.random.default_rng(seed)
    for column in ("from_g_pu", "from_b_pu", "to_g_pu", "to_b_pu"):
        branches[column] = rng.uniform(0, 0.01, len(branches))
    branches["rating_mva"] = rng.choice([0, 10, 500], len(branches))
    return study.replace(case=dataclasses.replace(study.grid, branches=branches), load_scale=0.9)


def radial_slack():
    """case14 with its slack behind one branch, so that bus 15 floats once the slack trips."""
    case = oracle.matpower_case("case14")
    case["bus"] = np.vstack([case["bus"], grids.bus(15, 3)])
    case["bus"][0, 1], case["gen"] = 2, np.vstack([case["gen"], grids.gen(15, 50, 1.06)])
    case["gen"][0, 1], case["gen"][0, 3:5] = 150, (999, -999)
    case["branch"] = np.vstack([case["branch"], grids.line(15, 1)])
    return case


def equipped(seed, folder):
    """With remote regulation, ZIP loads, a DC link, current limits and tap-dependent impedances."""
    (folder / "grid.xiidm").write_text(powsybl.random_grid(seed))
    return varflow.load_study(folder / "grid.xiidm")


def nearby(study):
    return 0.8 * study.controls.present + 0.2 * oracle.random_vectors(study, 1)[0]


def everything(evaluators, study, vector, **more):
    buses, branches = np.arange(len(study.grid.buses)), np.arange(len(study.grid.branches))
    elements = dict.fromkeys(("buses", "generator_buses", "injection_buses"), buses)
    handle = StudyHandle(study._message, skip_outages=True)
    return evaluators.sensitivities(handle, vector, branches=branches, **elements, **more)


def differences(evaluators, study, vector, details=True, **more):
    """A function from a quantity of a batch to its central differences, a column for each step.

    The steps are in each control, and then in the reactive power supplied at each bus.
    """
    resolved, controls, size = study._resolved, len(vector), len(study.grid.buses)
    lengths = STEP_PU * np.append(resolved.control_base, np.full(size, study.grid.base_mva))
    steps, load_mvar = np.diag(lengths), resolved.injections.load_mva.imag
    up, down = (
        evaluators.evaluate(
            StudyHandle(study._message),
            vector + sign * steps[:, :controls],
            details,
            RowInjections(load_mvar=(load_mvar - sign * steps[:, controls:])),
            **more,
        )
        for sign in (1, -1)
    )
    return lambda read: np.nan_to_num(read(up) - read(down)).T / (2 * lengths)


def loadings(resolved, details):
    ratings, topology = resolved.ratings, resolved.topology
    ends = []
    for weights, p, q, bus in (
        (ratings.weights[0], details.p_from_mw, details.q_from_mvar, topology.from_bus),
        (ratings.weights[1], details.p_to_mw, details.q_to_mvar, topology.to_bus),
    ):
        vm = np.where(ratings.by_current & (details.vm_pu[:, bus] > 0), details.vm_pu[:, bus], 1.0)
        ends.append(weights * np.hypot(p, q) / vm)
    return np.maximum(*ends)


def assert_close(study, by_control, by_mvar, expected, unit):
    """Compare in per unit. Rows of a batch cannot add constant power to a ZIP load."""
    resolved, controls = study._resolved, len(study.controls)
    scale = resolved.control_base / unit
    assert by_control * scale == pytest.approx(expected[..., :controls] * scale, 1e-3, 5e-4)
    if by_mvar is not None:
        plain = resolved.injections.constant_share.imag == 1
        scale = study.grid.base_mva / unit
        expected = expected[..., controls:][..., plain]
        assert by_mvar[..., plain] * scale == pytest.approx(expected * scale, 1e-3, 5e-4)


def check_in_full(evaluators, study, vector, found):
    """`found` against the base case of `study`."""
    resolved, base = study._resolved, study.grid.base_mva
    slope = differences(evaluators, study, vector)

    def by_bus(outputs):
        return np.array([resolved.topology.by_bus(row) for row in outputs])

    assert found.converged
    assert_close(study, found.loss_mw, found.loss_mw_per_mvar, slope(lambda b: b.loss_mw), base)
    assert_close(study, found.vm_pu, found.vm_pu_per_mvar, slope(lambda b: b.details.vm_pu), 1)
    flows = slope(lambda b: loadings(resolved, b.details))
    assert_close(study, found.flow_mva, found.flow_mva_per_mvar, flows, base)
    for name in ("generator_q_mvar", "generator_p_mw"):
        outputs = slope(lambda b, name=name: by_bus(getattr(b.details, name)))
        assert_close(study, getattr(found, name), None, outputs, base)


def check_after_outages(evaluators, study, vector):
    buses, branches = np.arange(len(study.grid.buses)), np.arange(len(study.grid.branches))
    slope = differences(evaluators, study, vector, outage_buses=buses, outage_branches=branches)
    outages = len(study._resolved.outages)
    vm = np.split(slope(lambda b: b.details.outage_vm_pu), outages)
    flows = np.split(slope(lambda b: b.details.outage_flow_mva), outages)
    for n in range(outages):
        found = everything(evaluators, study, vector, outage=n)
        assert found.converged
        assert_close(study, found.vm_pu, found.vm_pu_per_mvar, vm[n], 1)
        assert_close(study, found.flow_mva, found.flow_mva_per_mvar, flows[n], study.grid.base_mva)


@SLACKS
@Q_LIMITS
@pytest.mark.parametrize("seed", range(6))
def test_the_base_case_matches_finite_differences(evaluators, seed, q_limits, slack):
    study = awkward(seed).replace(q_limits=q_limits, slack=slack)
    vector = nearby(study)
    check_in_full(evaluators, study, vector, everything(evaluators, study, vector))


@SLACKS
@pytest.mark.parametrize(("seed", "q_limits"), [(3, False), (4, True), (5, True)])
def test_so_does_a_grid_with_operators_equipment(evaluators, tmp_path, seed, q_limits, slack):
    study = equipped(seed, tmp_path).replace(q_limits=q_limits, slack=slack)
    vector = nearby(study)
    check_in_full(evaluators, study, vector, everything(evaluators, study, vector))


@SLACKS
@Q_LIMITS
@pytest.mark.parametrize(
    ("case", "names"),
    [
        ("case30", ("6-9", "2-4", "25-26", "9-11", "12-13")),
        ("ieee30", ("generator:13", "generator:2", "generator:1")),
        ("radial", ("generator:15", "15-1")),
    ],
)
def test_outages_match_finite_differences(evaluators, case, names, q_limits, slack):
    study = varflow.load_study(radial_slack() if case == "radial" else oracle.matpower_path(case))
    study = study.replace(security=Security(names, q_limits=q_limits), slack=slack)
    check_after_outages(evaluators, study, nearby(study))
