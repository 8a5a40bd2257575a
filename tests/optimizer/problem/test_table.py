"""The limit table's score, the targets that steer a search, and remembered evaluations."""

import dataclasses

import numpy as np
import pytest
from support.studies import begun, bundled

from optimizer_service.problem.points import Point
from optimizer_service.problem.targets import Targets
from varflow_runtime.evaluators import Evaluators

SECURITY = '[security]\noutages = ["6-9", "28-27", "27-30", "12-15"]\nvoltage = [0.96, 1.1]\n'


@pytest.fixture
def begin(client, load):
    """Buses 11 and 13 are above their band now, and two outages are insecure."""

    def begin(security=""):
        text = bundled("ieee30", q="none", rest=SECURITY + security)
        return begun(client, load(text.replace("range = [0.95, 1.10]", "range = [0.95, 1.07]", 1)))

    return begin


def varied(problem, objective, excess):
    """The present point, but with this objective, and this excess in some rows."""
    table, point = problem.table, problem.present
    values, outages_pu = point.values.copy(), point.outages_pu.copy()
    for row, amount in excess.items():
        if table.is_outage[row]:
            outages_pu[row - table.outages.start] = amount
        else:
            values[table.sides.quantity[row]] = (
                table.sides.bound[row] + table.sides.sign[row] * amount
            )
    return dataclasses.replace(
        point, objective=np.array(objective), values=values, outages_pu=outages_pu
    )


def rows(table):
    """An existing and a satisfied row of the base case, and an insecure and a secure outage."""
    groups = [(o, e) for o in (False, True) for e in (True, False)]
    return [np.flatnonzero((table.is_outage == o) & (table.existing == e))[0] for o, e in groups]


def order(problem, points):
    batch = Point.joined([as_batch(point) for point in points])
    return problem.table.score(batch).order().tolist()


def as_batch(point):
    arrays = {k: np.asarray(v)[None] for k, v in vars(point).items() if k != "swept"}
    return Point(**arrays)


def test_the_score_ranks_by_priority_before_the_objective(begin):
    problem = begin()
    violated, satisfied, insecure, secure = rows(table := problem.table)
    worse = table.present[insecure] + 1e-4
    best_first = [
        varied(problem, 99.0, {violated: 0, insecure: 0}),
        varied(problem, 50.0, {violated: 0}),
        varied(problem, 40.0, {violated: 0, insecure: worse}),
        varied(problem, 30.0, {insecure: 0}),
        varied(problem, 16.0, {}),
        varied(problem, 17.0, {violated: table.present[violated] / 2}),
        varied(problem, 3.0, {insecure: worse}),
        varied(problem, 2.0, {violated: 0, insecure: 0, secure: 1e-4}),
        varied(problem, 1.0, {violated: 0, insecure: 0, satisfied: 1e-4}),
        varied(problem, np.inf, {}),
    ]
    assert order(problem, best_first[::-1]) == list(range(len(best_first)))[::-1]


def test_a_tolerance_is_for_insecure_outages_alone(begin):
    problem = begin("tolerance = 0.001")
    violated, _, insecure, secure = rows(table := problem.table)

    def harms(row, growth):
        return table.harm(varied(problem, 1.0, {row: max(table.present[row], 0) + growth})).any()

    assert [harms(insecure, 9e-4), harms(insecure, 11e-4)] == [False, True]
    assert [harms(secure, 1e-4), harms(violated, 1e-4)] == [True, True]


@pytest.mark.parametrize(("rule", "best"), [("correct", 0), ("tolerate", 1)])
def test_securing_an_outage_goes_before_losses_unless_it_is_tolerated(begin, rule, best):
    problem = begin(f'existing_violations = "{rule}"')
    insecure = rows(problem.table)[2]
    points = [varied(problem, 20.0, {insecure: 0}), varied(problem, 16.0, {})]
    assert order(problem, points)[0] == best


def test_targets_relax_what_eases_least_and_keep_what_is_corrected(begin):
    problem = begin()
    table, first = problem.table, Targets(problem.table, problem.scale)
    eased, stuck = np.flatnonzero(table.existing & ~table.is_outage)
    insecure = np.flatnonzero(table.existing & table.is_outage)
    point = varied(problem, 16.0, {eased: table.present[eased] / 4, **dict.fromkeys(insecure, 0)})
    assert first.merit(point) < first.merit(problem.present)

    second = first.after_stall(point, at_once=False)
    assert np.flatnonzero(second.pending).tolist() == [eased]
    assert second.aim[stuck] == table.ceiling[stuck]
    assert np.flatnonzero(second.unmet(problem.present)).tolist() == insecure.tolist()
    last = second.after_stall(point, at_once=False)
    assert (last.merit(point), last.after_stall(point, at_once=False)) == (16.0, None)


def test_the_present_settings_are_solved_and_swept_once(begin, monkeypatch):
    problem = begin()
    for name in "evaluate", "solve", "sweep":
        monkeypatch.setattr(Evaluators, name, None)
    present = problem.controls.present.copy()
    assert problem.checked(present).objective == problem.present.objective
    assert len(problem.solution(problem.point(present)).outages) == 4
