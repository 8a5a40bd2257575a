"""Sensitivities must be the finite differences of the evaluator's own power flows."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import grids, oracle, powsybl

import varflow
from varflow_api.codec import encode
from varflow_api.sensitivities import MonitoredElements
from varflow_api.v1.powerflow_pb2 import ComputeSensitivitiesRequest
from varflow_model.control_kinds import ControlKind
from varflow_model.devices import BusMode
from varflow_model.limits import Security
from varflow_model.participation import Slack
from varflow_model.row_injections import RowInjections
from varflow_runtime import splitting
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
    """With remote regulation, ZIP loads, a DC link, an SVC, and admittances that follow steps."""
    (folder / "grid.xiidm").write_text(powsybl.varying_grid(seed))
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


@SLACKS
@pytest.mark.parametrize(("seed", "q_limits"), [(3, False), (4, True)])
def test_so_does_each_outage_of_a_grid_with_equipment(evaluators, tmp_path, seed, q_limits, slack):
    study = equipped(seed, tmp_path).replace(q_limits=q_limits, slack=slack)
    units = (f"generator:{bus}" for bus in study.grid.generators["bus"])
    study = study.replace(security=Security(("all", *units), q_limits=q_limits))
    vector = nearby(study)
    each = evaluators.evaluate(StudyHandle(study._message), vector[None], True).details
    solved = np.array(study.outages)[np.isfinite(each.outage_violation_pu[0])].tolist()
    assert len(solved) > 10
    study = study.replace(security=Security(tuple(solved), q_limits=q_limits))
    check_after_outages(evaluators, study, vector)


@SLACKS
@Q_LIMITS
@pytest.mark.parametrize("name", ["2-4", "25-26", "12-13", "generator:27#2"])
def test_losses_and_outputs_after_an_outage_are_those_of_the_grid_without_it(
    evaluators, name, q_limits, slack
):
    case = oracle.matpower_case("case30")
    case["gen"] = np.vstack([case["gen"], case["gen"][3]])  # Bus 27 keeps a regulator.
    study = varflow.load_study(case).replace(q_limits=q_limits, slack=slack)
    study = study.replace(security=Security((name,), q_limits=q_limits))
    outage, vector = study._resolved.outages[0], nearby(study)
    found = everything(evaluators, study, vector, outage=0)

    table = "branches" if outage.trip.branches else "generators"
    (row,) = getattr(outage.trip, table)
    devices = getattr(study.grid, table).copy()
    devices["out_of_service"][row] = True
    grid = dataclasses.replace(study.grid, **{table: devices})
    without = study._with(grid=grid, security=None, skip_out_of_service=True)
    left = without._resolved.places
    by_control = ("loss_mw", "vm_pu", "generator_q_mvar", "generator_p_mw", "flow_mva")
    assert not any(np.delete(getattr(found, each), left, axis=-1).any() for each in by_control)
    found = dataclasses.replace(
        found, **{each: getattr(found, each)[..., left] for each in by_control}
    )
    check_in_full(evaluators, without, vector[list(left)], found)


@pytest.mark.parametrize("with_room", [0, 2])
def test_participants_at_their_limits_take_no_part(evaluators, with_room):
    case = oracle.matpower_case("case30")
    full = np.arange(len(case["gen"])) < len(case["gen"]) - with_room
    case["gen"][:, 8] = case["gen"][:, 1] + np.where(full, 0.5, 50)
    study = varflow.load_study(case).replace(slack=Slack.DISTRIBUTED, load_scale=1.05)
    found = everything(evaluators, study, vector := nearby(study))
    check_in_full(evaluators, study, vector, found)
    assert np.count_nonzero(abs(found.generator_p_mw).max(axis=1) > 1e-9) == max(with_room, 1)


def test_a_saturated_generators_set_point_has_no_effect(client):
    study = varflow.load_study("ieee118")
    modes = (
        client.powerflow(study, q_limits=True).buses["mode"].take(study.controls.row, mode="clip")
    )
    saturated = (study.controls.kind == ControlKind.VOLTAGE) & np.isin(
        modes, (BusMode.AT_Q_MIN, BusMode.AT_Q_MAX)
    )
    assert saturated.any()
    assert not client.sensitivities(study, q_limits=True).loss_mw[saturated].any()
    assert client.sensitivities(study).loss_mw[saturated].all()


def test_a_few_rows_are_those_of_all_and_depend_only_on_the_request(evaluators):
    study = varflow.load_study("ieee30", q_limits=True, security={"outages": "all"})
    handle, vectors = StudyHandle(study._message), oracle.random_vectors(study, 2)
    rows, cases = [29, 3, 29, 0], [(v, outage) for outage in (5, None, 9) for v in vectors]

    def few(case):
        elements = dict.fromkeys(("buses", "generator_buses", "branches", "injection_buses"), rows)
        return evaluators.sensitivities(handle, case[0], outage=case[1], **elements)

    first = [few(case) for case in cases]
    for (vector, outage), found in zip(cases, first, strict=True):
        whole = everything(evaluators, study, vector, outage=outage)
        assert found.vm_pu == pytest.approx(whole.vm_pu[rows], abs=1e-9)
        assert found.generator_p_mw == pytest.approx(whole.generator_p_mw[rows], abs=1e-7)
        assert found.flow_mva_per_mvar == pytest.approx(whole.flow_mva_per_mvar[rows][:, rows])
    order = np.random.default_rng(0).integers(len(cases), size=40)
    with ThreadPoolExecutor(4) as pool:
        for n, again in zip(order, pool.map(few, [cases[n] for n in order]), strict=True):
            np.testing.assert_equal(vars(again), vars(first[n]))


def test_a_large_request_is_split(evaluators, monkeypatch):
    study = varflow.load_study("ieee30")
    whole = everything(evaluators, study, None)
    monkeypatch.setattr(splitting, "MAX_SENSITIVITIES", 1000)
    split = everything(evaluators, study, None)
    for name, expected in vars(whole).items():
        assert getattr(split, name) == pytest.approx(expected, abs=1e-8), name


@pytest.mark.parametrize("outage", [None, "6-9"])
def test_no_solution_is_a_result(client, outage):
    study = varflow.load_study("ieee30", load_scale=9)
    found = client.sensitivities(
        study, None, [30, 4], outage, branches=["1-2"], injection_buses=[7]
    )
    assert not found.converged
    assert found.vm_pu.shape == (2, len(study.controls))
    assert found.flow_mva_per_mvar.shape == (1, 1)
    assert all(np.isnan(each).all() for each in (found.loss_mw, found.vm_pu, found.vm_pu_per_mvar))
    assert "does not solve" in found._repr_html_()


def test_a_study_with_no_controls_has_sensitivities_to_injections(client):
    study = varflow.load_study("ieee30")._with(controls=())
    assert client.sensitivities(study, buses=[30]).vm_pu.shape == (1, 0)
    assert client.sensitivities(study, buses=[30], injection_buses=[30]).vm_pu_per_mvar[0, 0] > 0


@pytest.mark.parametrize("listed", [None, {"outages": ["1-2"]}, {"outages": "all"}])
@pytest.mark.parametrize("name", ["30-27", "generator:13"])
def test_the_client_takes_numbers_and_names_and_any_outage(client, evaluators, listed, name):
    study = varflow.load_study("ieee30", security=listed)
    found = client.sensitivities(study, buses=[30, 7], outage=name, branches=["1-3"])
    alone = StudyHandle(study.replace(security={"outages": [name]})._message)
    expected = evaluators.sensitivities(alone, buses=[29, 6], branches=[1], outage=0)
    np.testing.assert_equal(vars(found), vars(expected))
    assert isinstance(found, varflow.Sensitivities)
    assert study.controls.names[0] in found._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"buses": [999]}, "buses: bus 999 is not in the grid"),
        ({"injection_buses": [1.5]}, "injection_buses: must be a list of bus numbers"),
        ({"branches": ["4-18"]}, "2 branches: name one, as '4-18#1'"),
        ({"branches": [3]}, "branches: must be given by name"),
        ({"outage": "4-18"}, "outage: '4-18' is 2 outages"),
        ({"outage": "1-57"}, "outage: no branch joins"),
        ({"outage": 3}, "outage: must be one name"),
        ({"vector": [1.0]}, "vector"),
    ],
)
def test_the_client_refuses_bad_input(client, arguments, message):
    with pytest.raises(varflow.InputError, match=message):
        client.sensitivities("ieee57", **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"buses": [30]}, "elements.buses: 30 is not an index of the grid's 30 buses"),
        ({"branches": [41]}, "elements.branches: 41 is not an index"),
        ({"generator_buses": [-1]}, "generator_buses: -1 is not an index"),
        ({"injection_buses": [2**32]}, "injection_buses: 4294967296 is not an index"),
        ({"buses": [0.5]}, "whole numbers"),
        ({"outage": 0}, "outage: 0 is not an index of the study's 0 outages"),
        ({"vector": np.full(19, np.nan)}, "vector"),
    ],
)
def test_the_evaluator_refuses_bad_input(evaluators, arguments, message):
    with pytest.raises(varflow.InputError, match=message):
        evaluators.sensitivities(StudyHandle(varflow.load_study("ieee30")._message), **arguments)


def test_too_large_an_answer_is_refused(evaluators):
    request, many = ComputeSensitivitiesRequest(), np.zeros(3000, np.int64)
    encode(MonitoredElements(many, many[:0], many[:0], many), request.elements)
    handle = StudyHandle(varflow.load_study("ieee30")._message)
    with pytest.raises(varflow.InputError, match="the limit is 5,000,000"):
        evaluators.call("ComputeSensitivities", handle, request)
