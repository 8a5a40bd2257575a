"""Judging advice as an operator would: by solving the grid before, after and on the way."""

import numpy as np
from pypower import idx_brch, idx_bus, idx_gen

from support import grids, oracle
from varflow_api.batch import own_losses

TOLERANCE_PU = 1.001e-5


def sizes(solution):
    """Each violation's size in per unit, by limit.

    An outage has one entry for its worst, and one for the neighbours' worst.
    """
    found = {}
    for whose, listed in ("outage", solution.violations), ("other", solution.neighbour_violations):
        for v in listed:
            key = (whose, v.outage) if v.outage else (v.kind, v.element, v.value > v.limit)
            found[key] = max(found.get(key, 0), v.size_pu(100.0))
    return found


def in_real_life(client, study, vector=None):
    """The grid with its generators saturated, or as the study states it if that does not solve."""
    saturated = client.powerflow(study, vector, q_limits=True)
    return saturated if saturated.converged else client.powerflow(study, vector)


def check_no_harm(client, study, result, *, base_case_first=False):
    """No violation is new or larger, and losses rise or a reserve gives way only to mend one.

    With `base_case_first`, an outage that is insecure now may get worse if the base case is mended
    and the result names the outage.
    """
    now, after = in_real_life(client, study), in_real_life(client, study, result.vector)
    before, later = sizes(now), sizes(after)
    assert after.converged
    worse = {k: (before.get(k), v) for k, v in later.items() if v > before.get(k, 0) + TOLERANCE_PU}
    mended = (before | sizes(result.before)).keys() - sizes(result.after).keys()
    given_up = {key for key in worse if key[0] == "reserve"}
    assert not given_up or any(key[0] != "reserve" for key in mended)
    if base_case_first and any(key[0] not in ("reserve", "outage", "other") for key in mended):
        named = {(whose, name) for whose in ("outage", "other") for name in result.worsened_outages}
        worse = {key: each for key, each in worse.items() if key not in named & before.keys()}
    harmed = {key: each for key, each in worse.items() if key not in given_up}
    assert not harmed, harmed
    if own_losses(after) > own_losses(now) + 1e-6:
        assert mended
        assert result.mending_cost_mw > 0
    assert result.feasible == (not result.violations)
    anew = given_up - (before | sizes(result.before)).keys()
    assert len(result.inherited) + len(anew) == sum(not v.outage for v in result.violations)


def replay(client, study, result):
    """The batch of states that the plan passes through, from the present one."""
    settings = dict(zip(study.controls.names, study.controls.present, strict=True))
    states = [list(settings.values())]
    for step in result.plan:
        assert all(settings[name] != value for name, value in step.settings.items())
        settings |= step.settings
        states.append(list(settings.values()))
    assert states[-1] == result.vector.tolist()
    return client.evaluate(study, states, q_limits=True)


def added_violation_pu(batch):
    return batch.total_violation_pu.max() - batch.total_violation_pu[0]


def strained_case(seed):
    """A made-up grid whose limits are near its present state, and some of them violated."""
    case, rng = grids.random_case(seed), np.random.default_rng([seed, 1])
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    gen[:, [idx_gen.QMAX, idx_gen.QMIN]] *= rng.choice([1, 4, 20])
    solved = oracle.solve(case)
    vm, flows = solved["bus"][:, idx_bus.VM], solved["branch"][:, [idx_brch.PF, idx_brch.QF]]
    bus[:, idx_bus.VMAX] = (vm + rng.uniform(-0.005, 0.06, len(bus))).round(3)
    bus[:, idx_bus.VMIN] = np.minimum(
        vm - rng.uniform(-0.005, 0.06, len(bus)), bus[:, idx_bus.VMAX] - 0.02
    ).round(3)
    rating = np.hypot(*flows.T) * rng.uniform(0.8, 2.5, len(branch)) + 0.1
    branch[:, idx_brch.RATE_A] = rating.round(1) * (rng.random(len(branch)) < 0.5)
    gen[0, idx_gen.PMIN] = round(solved["gen"][0, idx_gen.PG] + rng.uniform(-1, 0.5), 2)
    return case


def with_coarse_steps(study, kinds=("voltage", "tap", "shunt")):
    """Each control has five settings, so that some moves cannot be made gently."""
    controls, blocks = study.controls, {f"{kind}s": [] for kind in kinds}
    for name, width in zip(controls.names, controls.upper - controls.lower, strict=True):
        kind, device = name.split(":")
        block = {"branches": [device]} if kind == "tap" else {"buses": [int(device)]}
        step = {"step_mvar" if kind == "shunt" else "step": width / 4}
        blocks.get(f"{kind}s", []).append(block | step)
    return study.replace(controls=blocks)
