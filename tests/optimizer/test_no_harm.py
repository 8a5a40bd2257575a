"""Advice is never worse than now, whatever the grid, the study or the method."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pypower import idx_brch, idx_bus, idx_gen
from support import harm, oracle
from support.studies import bundled, whole_case

import varflow
from optimizer_service.population import METHODS
from varflow._results.layout.result import result_blocks
from varflow_model.limits import Security

SEARCHES = [
    {"parameters": {"effort": 0.05}},
    {"max_evaluations": 3},
    {"method": "cpso", "max_evaluations": 1000, "trials": 2},
]


def bare(name):
    return varflow.load_study(oracle.matpower_path(name))


@st.composite
def strained_studies(draw):
    study = varflow.load_study(harm.strained_case(draw(st.integers(0, 10**6))))
    voltages = draw(
        st.sampled_from([{}, {"step": 0.005}, {"min_change": 0.005}, {"max_change": 0.0}])
    )
    study = harm.with_coarse_steps(study, draw(st.sampled_from([(), ("tap", "shunt")])))
    limits = {
        "slack_p": draw(st.booleans()),
        "max_moves": draw(st.sampled_from([None, None, None, 2])),
        "bands": draw(st.sampled_from([[], [{"buses": [2, 3], "range": [0.985, 1.02]}]])),
    }
    own = study.grid.buses[["vm_min_pu", "vm_max_pu"]][1:3].tolist()
    assume(not limits["bands"] or all(a < 1.02 and b > 0.985 for a, b in own))
    return study.replace(
        controls={"voltages": voltages}, limits=limits, q_limits=draw(st.booleans())
    )


def test_on_made_up_grids(client):
    moving = []

    @settings(max_examples=16)
    @given(strained_studies(), st.sampled_from(SEARCHES))
    def check(study, search):
        result = client.optimize(study, explain=False, **search)
        check_advice(client, study, result)
        if search is SEARCHES[0]:
            moving.append(bool(result.moves))

    check()
    assert sum(moving) > len(moving) / 2


@st.composite
def ruled_studies(draw):
    """With a scope, and with reserves, an exchange and a drop whose limits are near the present."""
    case = harm.strained_case(draw(st.integers(0, 10**6)))
    case["bus"][:, idx_bus.BUS_AREA] = np.where(np.arange(len(case["bus"])) % 4 == 1, 2, 1)
    security = {"outages": "all", "max_drop": 0.02, "voltage": [0.85, 1.15]}
    study = varflow.load_study(case, scope={"areas": [1]}, q_limits=draw(st.booleans()))
    limits = {"plants_together": True, "max_moves": draw(st.sampled_from([None, 2]))}
    study = study.replace(limits=limits, security=draw(st.sampled_from([None, security])))
    return study, draw(st.lists(st.sampled_from([-1.0, 0.5, 5.0]), min_size=3, max_size=3))


def test_under_an_operators_rules(client):
    moving = []

    @settings(max_examples=6)
    @given(ruled_studies(), st.sampled_from(SEARCHES[::2]))
    def check(drawn, search):
        study, (up_room, down_room, room) = drawn
        probes = {
            "reserves": [{"up_mvar": 0, "down_mvar": 0}],
            "exchanges": [{"range_mvar": [0, 0]}],
        }
        now = harm.in_real_life(client, study.replace(limits=probes))
        up, down, imported = (each.value for each in now.reactive_sums)
        reserve = {"up_mvar": max(up - up_room, 0), "down_mvar": max(down - down_room, 0)}
        exchange = {"range_mvar": [imported - room, imported + 9]}
        study = study.replace(limits={"reserves": [reserve], "exchanges": [exchange]})
        result = client.optimize(study, explain=False, **search)
        harm.check_no_harm(client, study, result, base_case_first=True)
        moving.append(bool(result.moves))

    check()
    assert sum(moving) >= len(moving) / 2


def check_advice(client, study, result):
    harm.check_no_harm(client, study, result)
    states = harm.replay(client, study, result)
    assert [step.loss_mw for step in result.plan] == pytest.approx(states.loss_mw[1:])
    if not any(step.added_violation_pu for step in result.plan):
        ends = states.total_violation_pu[[0, -1]].sum()
        assert states.total_violation_pu.max() <= ends + 1e-3


@pytest.mark.parametrize("seed", [7, 22, 151])
def test_no_outage_is_left_worse(client, seed):
    study = varflow.load_study(harm.strained_case(seed)).replace(security=Security("all"))
    result = client.optimize(study, parameters={"effort": 0.05})
    assert any(violation.outage for violation in result.before.violations)
    assert result.moves
    harm.check_no_harm(client, study, result)


@pytest.mark.parametrize("method", ["auto", *sorted(set(METHODS) - {"pcoa-outlook"})])
def test_an_overload_beyond_mending_is_held_and_losses_fall(client, method):
    result = client.optimize(
        study := bare("case30"), method=method, max_evaluations=4000, explain=False
    )
    assert not result.feasible
    (inherited,) = result.inherited
    assert inherited.violation.element == "6-8"
    assert result.loss_mw < (2.0455 if method == "auto" else 2.4)

    def flow_mva(vector):
        case = oracle.with_settings(oracle.matpower_case("case30"), study.controls.names, vector)
        flows = oracle.solve(case)["branch"][oracle.branch_row(case, "6-8")]
        return np.hypot(flows[idx_brch.PF], flows[idx_brch.QF])

    assert inherited.present_value == pytest.approx(flow_mva(study.controls.present))
    assert flow_mva(result.vector) <= inherited.present_value + 1e-3


def test_the_reactive_power_that_an_overload_needs_mends_it(client):
    result = client.optimize(study := bare("case30"))
    need = result.inherited[0].shortfall
    case = oracle.with_settings(oracle.matpower_case("case30"), study.controls.names, result.vector)
    case["bus"][need.bus - 1, idx_bus.QD] -= need.mvar
    flows = oracle.solve(case)["branch"][oracle.branch_row(case, "6-8")]
    assert np.hypot(flows[idx_brch.PF], flows[idx_brch.QF]) == pytest.approx(32, abs=0.1)


def test_a_bare_case_reports_the_slacks_minimum_and_does_not_hold_it(client):
    result = client.optimize(bare("case24_ieee_rts"))
    assert result.feasible
    assert result.loss_mw == pytest.approx(48.054, abs=2e-3)
    assert any("slack" in warning for warning in result.after.warnings)


def test_a_held_minimum_is_never_reached_by_burning_power(client, load):
    study = load(whole_case("case24_ieee_rts").replace("slack_p = false", "slack_p = true"))
    result = client.optimize(study)
    assert result.loss_mw == pytest.approx(result.before.loss_mw, abs=1e-3)
    assert [each.remedy for each in result.inherited] == ["redispatch"]
    assert (result.slack_block.bus, result.slack_block.p_min_mw) == (13, 207)
    assert result.slack_block.saving_mw == pytest.approx(51.246 - 48.054, abs=0.02)


def test_mending_states_its_price(client):
    case = oracle.matpower_case("case9")
    case["gen"][:, idx_gen.VG] = 1.06
    loose = client.optimize(case)
    case["bus"][3, idx_bus.VMAX] = 1.0
    result = client.optimize(case)
    assert result.feasible
    assert result.loss_mw > result.before.loss_mw
    rise = result.loss_mw - result.before.loss_mw
    assert rise <= result.mending_cost_mw <= result.loss_mw - loose.loss_mw
    assert [v.element for move in result.moves for v in move.mends] == ["4"]


def test_generators_that_stay_beyond_their_range_are_judged_saturated(client, load):
    study = load(whole_case("case118").replace("voltages]", "voltages]\nmax_change = 0"))
    result = client.optimize(study)
    now, after = (client.powerflow(study, v, q_limits=True) for v in (None, result.vector))
    assert result.saturated.loss_before_mw == pytest.approx(now.loss_mw)
    assert result.saturated.loss_after_mw == pytest.approx(after.loss_mw)
    assert after.feasible
    assert after.loss_mw < now.loss_mw - 0.1


def test_a_search_cut_short_says_so_and_counts_only_the_trials_that_ran(client):
    result = client.optimize(study := bare("case300"), trials=50, time_limit_s=0.01)
    assert result.search.cut_short
    assert 1 <= (begun := len(result.search.trials)) < 50
    assert f"{50 - begun} more never began" in str(result_blocks(result, study))
    harm.check_no_harm(client, study, result)


def test_margins_keep_the_answer_inside_the_limits(client, load):
    result = client.optimize(
        load(bundled("ieee30", limits="voltage_margin = 0.01\nq_margin = 0.1"))
    )
    solved = oracle.solve(
        oracle.with_settings(
            oracle.matpower_case("case_ieee30"), [s.name for s in result.controls], result.vector
        )
    )
    gen, tight = solved["gen"], client.optimize("ieee30")
    room = np.minimum(
        gen[:, idx_gen.QMAX] - gen[:, idx_gen.QG], gen[:, idx_gen.QG] - gen[:, idx_gen.QMIN]
    )
    assert result.feasible
    assert (room >= 0.1 * (gen[:, idx_gen.QMAX] - gen[:, idx_gen.QMIN]) - 1e-3).all()
    assert result.after.buses["vm_pu"].max() == pytest.approx(
        tight.after.buses["vm_pu"].max() - 0.01, abs=1e-4
    )


def every_case():
    folder = Path(oracle.matpower_path("case9")).parent
    return sorted(path.stem for path in folder.glob("case*.m"))


@pytest.mark.slow
@pytest.mark.parametrize("name", every_case())
def test_on_matpowers_cases(client, name):
    try:
        study = bare(name)
    except varflow.InputError:
        pytest.skip("MATLAB code computes its tables")
    if len(study.grid.buses) > 10_000 or not client.powerflow(study).converged:
        pytest.skip("too large, or without a present state")
    harm.check_no_harm(client, study, client.optimize(study))
