"""Outages that are insecure now: a tolerance on their growth, and leaving them uncorrected."""

import numpy as np
import pytest
from support.studies import bundled

INSECURE = """
[security]
outages = "all"
voltage = [0.9, {top}]
"""


def growth_pu(client, study, result):
    """By outage, from a sweep of the client's own, and whether each is secure now."""
    before, after = (client.contingencies(study, v).outages for v in (None, result.vector))
    now, then = (np.array([o.worst_violation_pu for o in each]) for each in (before, after))
    solves = np.isfinite(now)
    return (then[solves] - now[solves]), now[solves] <= 1e-5


@pytest.mark.parametrize("search", [{}, {"method": "cpso", "iterations": 40}], ids=str)
def test_a_tolerance_lets_only_insecure_outages_grow_and_so_saves_more(client, load, search):
    """Buses 11 and 13 are above this band after every outage, and losses fall if they rise."""

    def run(rest):
        security = INSECURE.format(top=1.07) + 'existing_violations = "tolerate"\n' + rest
        study = load(bundled("ieee30", q="none", rest=security))
        result = client.optimize(study, **search)
        return result, *growth_pu(client, study, result)

    strict, growth, _ = run("")
    assert (strict.largest_growth, growth.max() <= 1e-5) == (None, True)
    tolerant, growth, secure = run("tolerance = 0.01")
    assert tolerant.loss_mw < strict.loss_mw - 0.1 < strict.before.loss_mw - 0.2
    assert 0.005 < growth.max() <= 0.01001
    assert growth[secure].max(initial=0) <= 1e-5
    assert tolerant.largest_growth.growth_pu == pytest.approx(growth.max())
    assert tolerant.worsened_outages == ()
    if not search:
        block = strict.outage_block
        assert set(block.outages) <= set(strict.security.set_aside)
        assert 0 < block.saving_mw < strict.loss_mw - tolerant.loss_mw


@pytest.mark.parametrize("limits", ["", "max_moves = 3"])
def test_correcting_secures_outages_that_tolerating_leaves(client, load, limits):
    def run(rule):
        security = INSECURE.format(top=1.07) + f'existing_violations = "{rule}"'
        study = load(bundled("ieee30", q="none", limits=limits, rest=security))
        result = client.optimize(study, parameters={"effort": 0.1}, explain=False)
        assert growth_pu(client, study, result)[0].max() <= 1e-5
        return len(result.security.set_aside), result.loss_mw

    (few, dear), (many, cheap) = run("correct"), run("tolerate")
    assert few < many
    assert cheap < dear
