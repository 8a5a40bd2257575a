"""The parts of the search, each alone: the loop, the MILP, the cuts and the active set."""

import dataclasses
import itertools
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import grids, oracle
from support.studies import begun, bundled

import varflow
from optimizer_service.auto.candidates import Candidates
from optimizer_service.auto.loop import Loop, Proposal, StepModel
from optimizer_service.auto.milp_step import MilpStep
from optimizer_service.auto.tidying import tidied
from optimizer_service.milp import Columns, Rows, combine
from optimizer_service.monitor import Monitor
from optimizer_service.problem.choice import Answer
from optimizer_service.problem.cuts import Cuts
from optimizer_service.problem.targets import Hinges
from optimizer_service.trials import Trial, Trials
from varflow_api.search import SearchOptions

OUTAGES = '[security]\noutages = "all"\nvoltage = [0.9, 1.1]\nexisting_violations = "tolerate"'


@pytest.fixture
def begin(client, load):
    def begin(name="ieee14", **variant):
        problem = begun(client, load(bundled(name, q="none", **variant)))
        trials = Trials(SearchOptions(verbose=True), Monitor(threading.Event()))
        return Loop(problem, Trial(trials, 0), Answer(problem), problem.has_outages), trials.steps

    return begin


def changed(problem, **settings):
    vector = problem.controls.present.copy()
    for name, setting in settings.items():
        vector[problem.controls.names.index(name.replace("_", ":"))] = setting
    return vector


def alone(*fields):
    """Columns of which none is a joint move."""
    return Columns(*fields, np.zeros((len(fields[0]), 0), bool))


class Scripted(StepModel):
    """It proposes the vectors that it is given, and notes how it was asked."""

    kind, first_radius, attempts, patience = "scripted", 0.4, 3, 1
    gives_settings, needs_fresh_cuts = True, False

    def __init__(self, *vectors):
        self.left, self.asked = list(vectors), []

    def begin(self, centre, targets):
        pass

    def propose(self, radius):
        self.asked.append(("propose", round(radius, 3)))
        return Proposal(self.left.pop(0), 0.0) if self.left else None

    def correct(self, rejected, radius):
        proposal = self.propose(radius)
        self.asked[-1] = "correct", round(radius, 3)
        return proposal


def test_the_loop_accepts_corrects_or_shrinks(begin):
    loop, steps = begin()
    problem = loop.problem
    good, losing = changed(problem, voltage_1=1.07), changed(problem, voltage_1=1.0)
    passing, better = changed(problem, voltage_1=1.07), changed(problem, voltage_1=1.075)
    passing[problem.setpoints] += 0.03  # Bus 8 then passes 1.1 p.u.
    step = Scripted(good, losing, passing, better)
    end = loop.descend(step, problem.present, 10)
    assert [each.verdict for each in steps] == [
        "accepted",
        "rejected",
        "to be corrected",
        "accepted",
    ]
    assert step.asked[:4] == [
        ("propose", 0.4),
        ("propose", 0.6),
        ("propose", 0.3),
        ("correct", 0.3),
    ]
    assert (steps[2].worst_row, steps[2].worst_excess_pu) == (
        "voltage at bus 8",
        pytest.approx(0.02, abs=1e-4),
    )
    assert end.vector.tolist() == loop.answer.best.vector.tolist() == better.tolist()


def test_a_sweep_that_finds_a_failed_outage_publishes_nothing_and_watches_it(begin):
    loop, steps = begin("ieee30", rest=OUTAGES.replace("0.9,", "0.8,").replace("1.1]", "1.082]"))
    problem = loop.problem
    risky = changed(
        problem, voltage_1=1.08, voltage_2=1.065, voltage_5=1.03, voltage_8=1.04, voltage_11=1.083
    )
    point = problem.point(risky)
    assert loop.answer.could_take(point)
    failed = problem.table.harm(loop.confirm(point))[problem.table.outages] > 0
    assert (loop.answer.best, steps[-1].verdict) == (problem.present, "to be corrected")
    assert loop.active.watched[failed].all()
    assert failed.any()


@given(st.integers(0, 10**6))
def test_the_milp_chooses_as_brute_force_does(seed):
    rng, count = np.random.default_rng(seed), 6
    control, cost = np.array([0, 0, 1, 2, 3, 4]), rng.uniform(-1, 0.3, count)
    adds, undoes = np.array([1, 1, 1, 1, 0, 0]), np.array([0, 0, 0, 0, 1, 1])
    columns = alone(control, cost, np.ones(count, bool), np.ones(count), undoes, adds, 0.1 * adds)
    hinges = Hinges(np.zeros(3), np.zeros(3), np.zeros(3), np.full(3, 1e6))
    rows = Rows(-rng.uniform(0, 0.02, 3), rng.normal(0, 0.01, (3, count)), np.arange(3), hinges)

    def total(shares):
        fits = shares[0] + shares[1] <= 1 and shares.sum() <= 3 and shares @ (adds - undoes) <= 1
        within = (rows.value + rows.effects @ shares <= 1e-5).all()
        return shares @ (cost + 0.1 * adds) if fits and within else np.inf

    totals = [total(np.array(each)) for each in itertools.product([0, 1], repeat=count)]
    found = combine(columns, np.ones(count, bool), rows, 3, 1, 1e3)
    assert total(found.shares.round()) <= 0.97 * min(totals) + 1e-9


def test_the_milp_takes_part_of_a_column_up_to_a_limit_and_prices_that_limit():
    one, none = np.ones(1), np.zeros(1)
    columns = alone(np.zeros(1, int), -2 * one, none > 0, one, none, one, none)
    hinges = Hinges(none, none, none, 1e6 * one)
    rows = Rows(np.array([-0.01]), np.array([[0.04]]), np.zeros(1, int), hinges)
    found = combine(columns, one > 0, rows, 1, 1, 1e3)
    assert (found.shares[0], found.prices[0]) == pytest.approx((0.25, 50))


def test_the_milp_finds_a_small_whole_step_that_parts_of_large_ones_hide():
    # Each large step passes a limit alone. Halves of two offset each other, but two do not fit.
    effect, cost = np.append(np.tile([0.1, -0.1], 4), 0.0), np.append(np.full(8, -10.0), -0.1)
    one = np.ones(9)
    columns = alone(np.arange(9), cost, one > 0, one, 0 * one, one, 0 * one)
    hinges = Hinges(np.zeros(2), np.zeros(2), np.zeros(2), np.full(2, 1e6))
    rows = Rows(np.zeros(2), np.array([effect, -effect]), np.arange(2), hinges)
    assert np.flatnonzero(combine(columns, one > 0, rows, 1, 2, 1e3).shares).tolist() == [8]


def test_a_milp_step_of_one_move_is_predicted_exactly(begin):
    loop, steps = begin(stepped=True, limits="max_moves = 1")
    step = MilpStep(loop, 1)
    step.frozen = ~loop.problem.controls.stepped
    loop.descend(step, loop.problem.present, 1)
    assert steps[0].true_gain == pytest.approx(steps[0].predicted_gain, abs=1e-6)
    assert steps[0].true_gain > 0.01


def test_a_step_that_gains_nothing_is_not_proposed_again(begin):
    loop, _ = begin(stepped=True)
    step, present = MilpStep(loop, 1), loop.problem.present
    step.begin(present, loop.targets)
    first = step.propose(1.0)
    step.retract(dataclasses.replace(loop.problem.point(first.vector), objective=present.objective))
    second = step.propose(1.0)
    assert not np.array_equal(first.vector, second.vector)
    assert loop.problem.point(second.vector).objective < present.objective


def test_a_descent_comes_back_within_the_cap_even_if_a_large_violation_returns(client):
    # Each of two feeders is overloaded by 200 MVA until its own capacitor is switched in.
    buses = [grids.bus(1, 3), grids.bus(2, p=20, q=300), grids.bus(3, p=20, q=300)]
    feeders = [grids.line(1, end, r=0.001, x=0.01, rating=100) for end in (2, 3)]
    capacitors = {"buses": [2, 3], "range_mvar": [0, 300], "step_mvar": 300}
    study = varflow.load_study(
        grids.case(buses, [grids.gen(1)], feeders),
        controls={"voltages": [], "shunts": [capacitors]},
        limits={"max_moves": 1},
    )
    problem = begun(client, study)
    trials = Trials(SearchOptions(), Monitor(threading.Event()))
    loop = Loop(problem, Trial(trials, 0), Answer(problem), False)
    both = problem.point(np.array([300.0, 300.0]))
    loop.targets = loop.targets.at_answer(both)
    assert sorted(loop.descend(MilpStep(loop, 1), both, 40).vector) == [0, 300]


def test_a_point_at_which_switching_does_not_settle_is_unsolved(client):
    # Behind a series capacitor, more Q lowers the voltage.
    generators = [grids.gen(1), grids.gen(2, q_min=-10, q_max=10)]
    case = grids.case([grids.bus(1, 3), grids.bus(2, 2)], generators, [grids.line(1, 2, x=-0.1)])
    study, vectors = varflow.load_study(case, q_limits=True), np.array([[1, 0.995], [1, 0.98]])
    assert "kept switching" in client.powerflow(study, vectors[1]).warnings[-1]
    assert np.isfinite(begun(client, study).points(vectors).objective).tolist() == [True, False]


def test_a_saturated_generator_is_tried_although_it_has_no_slope(client, load):
    problem = begun(client, load(bundled("ieee118", top="q_limits = true", limits="max_moves = 3")))
    present = problem.present
    shortfall = present.vector - problem.reached(present.vector, present.values)
    saturated, nothing = np.flatnonzero(abs(shortfall) > 1e-4), np.zeros(problem.dimension)
    changes = Candidates(problem, np.random.default_rng(0)).at(
        present, False, nothing, nothing > 0, False
    )
    tried = np.isin(changes.master, saturated)
    assert set(changes.master[tried]) == set(saturated) != set()
    back = (changes.vectors - (present.vector - shortfall))[tried, changes.master[tried]]
    assert (back * shortfall[changes.master[tried]] < 0).all()


def _with_a_sister_unit():
    """ieee14, with half of the plant at bus 2 on a bus of its own, behind almost no impedance."""
    case = oracle.read_m(oracle.matpower_path("case14"))
    case["bus"][:, 11:13], case["gen"][:, 3:5] = (1.15, 0.9), (200, -200)
    bus, unit, link = case["bus"][1].copy(), case["gen"][1], case["branch"][0].copy()
    bus[[0, 2, 3]], link[:5] = (15, 0, 0), (2, 15, 1e-4, 1e-3, 0)
    unit[[1, 3, 4, 5]] = 20, 20, -100, 1.01
    sister = np.append(15, unit[1:])
    for table, row in ("bus", bus), ("gen", sister), ("branch", link):
        case[table] = np.vstack([case[table], row])
    case = {key: case[key] for key in ("baseMVA", "bus", "gen", "branch")}
    limits = {"max_moves": 2, "generator_q": "except-slack"}
    controls = {"voltages": {"buses": [2, 15], "range": [0.95, 1.1]}, "taps": [], "shunts": []}
    return varflow.load_study(case, q_limits=True, controls=controls, limits=limits)


def test_one_round_moves_sister_units_together(client):
    study = _with_a_sister_unit()
    problem = begun(client, study)
    trials = Trials(SearchOptions(), Monitor(threading.Event()))
    loop = Loop(problem, Trial(trials, 0), Answer(problem), False)
    found = loop.descend(MilpStep(loop, 2), problem.present, 1)

    singly = np.where(np.eye(2, dtype=bool), found.vector, problem.present.vector)
    gains = problem.present.loss_mw - client.evaluate(study, singly).loss_mw
    assert problem.present.loss_mw - found.loss_mw > max(5 * np.nansum(gains), 0.1)


def test_the_positions_beside_a_part_of_a_step_are_candidates(begin):
    loop, _ = begin(stepped=True)
    problem = loop.problem
    tap, present = problem.controls.names.index("tap:4-7"), problem.present.vector
    change = 0.035 * (np.arange(problem.dimension) == tap)
    near = Candidates(problem, np.random.default_rng(0)).around(present, change)
    assert near.vectors[:, tap] == pytest.approx([1.01, 1.02])  # From 0.978.
    assert (np.delete(near.vectors - present, tap, axis=1) == 0).all()


def test_an_emergency_limit_that_a_column_would_pass_has_a_row_for_the_secure_outages(begin):
    loop, _ = begin("ieee57", rest=OUTAGES)
    problem, active = loop.problem, loop.active
    centre = loop.check(problem.present)
    bus = 30  # Its worst outage is insecure now, and so is allowed more than the others.
    lowered = centre.values - (centre.values[bus] - 0.89) * (np.arange(len(centre.values)) == bus)
    rows = active.rows(loop.targets, 0.0, lowered)
    secure = (rows.quantity == bus) & (loop.targets.aim[rows.row] == 0) & (rows.sign < 0)
    predicted = rows.value - (lowered - centre.values)[bus]
    assert predicted[secure].max() >= 0.01 - 1e-9


def test_cuts_are_fitted_to_exact_values():
    keys, zeros = np.array([7, 7, 7, 9]), np.zeros(4)
    cuts = Cuts(keys, keys, 0 * keys, zeros, np.array([0.3, 0.2, 0.0, 0.5]), zeros[:, None])
    known, exact = np.array([7, 8]), np.array([0.1, 1.0])
    assert cuts.errors(known, exact) == pytest.approx([-0.2, np.nan], nan_ok=True)
    assert cuts.fitted(known, exact).value.tolist() == [0.1, 0.1, 0.0, 0.5]
    assert cuts.fitted(known, exact + 1).value.tolist() == [1.1, 0.2, 0.0, 0.5]
    assert cuts.below(known, exact).value.tolist() == [0.0, 0.5]


def test_the_active_set_watches_few_outages_and_its_rows_predict_them(begin):
    loop, _ = begin("ieee57", rest=OUTAGES)
    problem, active = loop.problem, loop.active
    centre = loop.check(problem.present)

    rows = active.rows(loop.targets, 0.0).take(active.rows(loop.targets, 0.0).slopes.any(axis=1))
    step = (
        1e-4
        * problem.resolved.control_base
        * np.random.default_rng(0).normal(size=problem.dimension)
    )
    near = problem.point(centre.vector + step)
    solved = loop.check(near).swept.sweep.outages
    assert set(np.flatnonzero((centre.outages_pu > 0) & (centre.outages_pu < 1))) <= set(solved)
    assert len(solved) < len(problem.resolved.outages) / 2
    exact = active.limits.exact(near.vector[None], rows.key)[0]
    assert abs(exact - rows.value).max() > 1e-4
    assert rows.value + rows.change(problem, centre, near) == pytest.approx(exact, abs=1e-5)


def test_tidying_takes_back_a_useless_move_and_drops_digits(begin):
    loop, _ = begin()
    problem = loop.problem
    untidy = changed(problem, voltage_1=1.0700000123, shunt_9=19 - 1e-7)
    bounds = problem.moves.lower, problem.moves.upper
    point = tidied(loop, problem.point(untidy), np.zeros(problem.dimension, bool), *bounds)
    assert point.vector.tolist() == changed(problem, voltage_1=1.07).tolist()


def test_tidying_leaves_held_controls_where_they_are(begin):
    loop, _ = begin()
    problem = loop.problem
    held = changed(problem, voltage_1=1.0700000123, shunt_9=19 - 1e-7)
    point = tidied(loop, problem.point(held), np.zeros(problem.dimension, bool), held, held)
    assert point.vector.tolist() == held.tolist()
