"""Objectives with no published optimum: `auto` must match or beat a long population search."""

import pytest
from support.studies import bundled


@pytest.mark.parametrize(
    "variant",
    [
        {"rest": "[objective]\nl_index = 1"},
        {"rest": "[objective]\nloadability = 1", "top": "q_limits = true", "stepped": True},
        {"rest": "[objective]\nloss = 1\nvoltage_deviation = 5"},
        {"rest": "[objective]\nloss = 1\n[objective.penalty]\nvoltage = 100\ngenerator_q = 100"},
        {"limits": "min_margin_mw = 640"},
        {"top": "q_limits = true"},
    ],
    ids=lambda variant: " ".join(" ".join(map(str, variant.values())).split()),
)
def test_no_worse_than_a_swarm(client, load, variant):
    study = load(bundled("ieee30", **variant))
    ours = client.optimize(study, parameters={"effort": 0.1}, explain=False)
    rival = "cpso" if "limits" in variant else "grade"  # grade does not reach the margin in time.
    theirs = client.optimize(
        study, method=rival, max_evaluations=8_000, explain=False, repair=False
    )
    if "penalty" not in variant.get("rest", ""):
        assert (ours.feasible, theirs.feasible) == (True, True)
    assert ours.objective <= theirs.objective + 1e-6
    assert (study.controls.snap(ours.vector) == ours.vector).all()
    if "limits" in variant:  # It binds: the plain optimum has less.
        assert ours.after.margin_mw == pytest.approx(640, abs=0.05)
