"""A researcher's own method, beside ours."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import varflow
from optimizer_service.population import METHODS
from varflow._cli import main
from varflow._results.plain import plain
from varflow._results.rank_tests import rank_tests
from varflow_api.search import TrialResult

SMALL = {"trials": 5, "max_evaluations": 500}


class Blind(varflow.Method):
    """Random search, which may stop early."""

    generations = varflow.Count(1000, "The most generations")

    def steps(self):
        for _ in range(self.generations):
            yield self.uniform(self.population)


def without_time(result):
    return plain(result) | {"seconds": 0}


@pytest.mark.parametrize("name", METHODS)
def test_a_built_in_method_gives_the_servers_answer(client, name):
    options = {"seed": 3, "trials": 2, "max_evaluations": 300}
    for run, problem in (client.optimize, "ieee14"), (client.dispatch, "ceed30"):
        here, there = (
            run(problem, method=m, **options) for m in (varflow.builtin_method(name), name)
        )
        assert without_time(here) == without_time(there)


def test_so_it_does_where_violations_remain(client):
    study = varflow.load_study("ieee14", load_scale=1.6, limits={"max_moves": 3})
    here = client.optimize(study, method=varflow.builtin_method("cpso")(map="tent"), iterations=20)
    there = client.optimize(study, method="cpso", parameters={"map": "tent"}, iterations=20)
    assert here.inherited
    assert without_time(here) == without_time(there)


def test_it_needs_no_optimizer_and_is_never_a_job(evaluator):
    seen = []
    with varflow.connect(powerflow=evaluator.address) as client:
        result = client.optimize(
            "ieee14", method=Blind(generations=3), trials=2, progress=seen.append
        )
        assert (result.evaluations, result.search.options.method) == (300, "Blind")
        assert seen[-1].fraction == 1
        endless = {"parameters": {"generations": 10**6}, "iterations": 10**6, "time_limit_s": 0.1}
        assert client.dispatch("ceed30", method=Blind, **endless).search.stop_reason == "time_limit"
        with pytest.raises(varflow.InputError, match="Blind runs in your process, not as a job"):
            client.submit("ieee14", method=Blind)
        assert client._services._embedded == {}


def failing(self):
    yield self.uniform(2)
    np.linalg.inv(np.zeros((2, 2)))


def yielding(points):
    return lambda self: (yield points)


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        (failing, r"raised LinAlgError at line \d+ of test_own_methods.py: Singular"),
        (yielding(np.zeros(9)), r"yielded shape \(9,\), not an array of shape \(n, 9\)"),
        (yielding(np.zeros((9, 5))), r"yielded shape \(9, 5\)"),
        (yielding(np.zeros((0, 9))), r"yielded shape \(0, 9\)"),
        (yielding(np.full((5, 9), 1.05)), "yielded a coordinate of 1.05"),
        (yielding(np.full((5, 9), np.nan)), "yielded a coordinate of nan"),
        (yielding([[0.5], [0.5, 0.5]]), "yielded rows of unequal length"),
        (yielding(None), "yielded NoneType"),
        (lambda self: (yield from ()), "returned from steps.. before"),
        (lambda self: self.uniform(5), "needs a method steps"),
        (varflow.Method.steps, "needs a method steps"),
    ],
)
def test_a_faulty_method_is_named(client, steps, cause):
    mine = type("Mine", (varflow.Method,), {"steps": steps})
    with pytest.raises(varflow.InputError, match=f"method: Mine {cause}"):
        client.compare("ieee14", [mine], **SMALL)


@pytest.mark.parametrize("method", [len, dict, 3])
def test_what_is_no_method_is_refused(client, method):
    for call in client.compare, lambda study, each: client.optimize(study, method=each):
        with pytest.raises(varflow.InputError, match=r"subclass of varflow\.Method"):
            call("ieee14", method)


def test_variants_keep_their_labels(client, tmp_path):
    methods = ["cpso", "cpso", ("<tent>", "cpso"), Blind]
    comparison = client.compare("ceed30", methods, parameters={"<tent>": {"map": "tent"}}, **SMALL)
    varflow.save_result("ceed30", comparison, tmp_path / "kept.json")
    kept = varflow.load_result(tmp_path / "kept.json").result
    rows = {row.method: row for row in kept.methods}
    assert rows.keys() == {"cpso", "cpso#2", "<tent>", "Blind"}
    assert rows["cpso"].mean == rows["cpso#2"].mean != rows["<tent>"].mean
    assert kept.tests == comparison.tests
    assert len(varflow.tables(kept)["tests"]["first"]) == 6
    varflow.save_report("ceed30", kept, tmp_path / "page.html")
    assert "<td>&lt;tent&gt;</td>" in (tmp_path / "page.html").read_text()


def test_labels_on_the_command_line(optimizer):
    flags = "--methods cpso,v1.5=cpso --set v1.5.c1=1.5 --trials 2 --max-evaluations 100 --json"
    command = ["compare", "ceed30", *flags.split(), "--server", optimizer.address]
    found = json.loads(CliRunner().invoke(main, command).stdout)
    c1 = {
        m["method"]: m["result"]["search"]["options"]["parameters"]["c1"] for m in found["methods"]
    }
    assert (c1, len(found["tests"])) == ({"cpso": "2.05", "v1.5": "1.5"}, 1)


def trials(objectives, feasible=True):
    return [TrialResult(objective, feasible) for objective in objectives]


def test_the_rank_test_against_counting():
    """Five trials all beat five others, one way or the other, in 2 of C(10, 5) orders."""
    first, second, third = rank_tests(
        {
            "a": trials([1, 2, 3, 4, 5]),
            "b": trials([6, 7, 8, 9, 10]),
            "c": trials([0.5, 5.5, 11, 12, 13]),
        }
    )
    assert (first.win_share, second.win_share, third.win_share) == (1, 20 / 25, 15 / 25)
    assert first.p_value == pytest.approx(2 / math.comb(10, 5))
    adjusted = [test.adjusted_p_value / test.p_value for test in (first, second, third)]
    assert adjusted == pytest.approx([3, 2, 1])


@given(st.lists(st.floats(1, 100), min_size=1, max_size=12))
def test_infeasible_trials_lose_and_rounding_does_not_win(objectives):
    ours = trials(objectives)
    (test,) = rank_tests({"cheat": trials([0.0] * len(ours), False), "honest": ours})
    assert test.win_share == 0
    for feasible in True, False:
        same = [trials([value] * 10, feasible) for value in (objectives[0], objectives[0] + 1e-9)]
        (test,) = rank_tests(dict(zip("ab", same, strict=True)))
        assert (test.win_share, test.adjusted_p_value) == (0.5, 1)
