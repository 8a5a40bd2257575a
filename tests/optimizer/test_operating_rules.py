"""An operator's own rules, each on a case where it binds, and confirmed by PYPOWER."""

import numpy as np
import pytest
from pypower import idx_brch, idx_bus, idx_gen
from support import oracle, tripping

import varflow
from varflow._results.layout.result import result_blocks
from varflow_model.limits import ViolationKind

SEARCHES = {
    "free": ({}, {"explain": False}),
    "few moves": ({"max_moves": 3}, {"explain": False, "parameters": {"effort": 0.1}}),
    "population": ({}, {"method": "cpso", "max_evaluations": 3000}),
}
searches = pytest.mark.parametrize(("cap", "search"), SEARCHES.values(), ids=SEARCHES)
SLACK_MVAR = 1.001e-3


def three_areas(**keys):
    """MATPOWER's 30 buses. Area 1 has the generators at buses 1 and 2."""
    case = oracle.matpower_case("case30")
    keys["limits"] = {"branch_flow": False} | keys.get("limits", {})
    return case, varflow.load_study(keys.pop("grid", case), **keys)


def solved(case, study, vector=None, outage=None):
    if vector is not None:
        case = oracle.with_settings(case, study.controls.names, vector)
    return oracle.solve(tripping.tripped(case, [outage]) if outage else case)


def ends_in(flow, area):
    inside = flow["bus"][flow["bus"][:, idx_bus.BUS_AREA] == area, idx_bus.BUS_I]
    return np.isin(flow["branch"][:, :2].T, inside)


def area_loss_mw(flow, area):
    losses = flow["branch"][:, idx_brch.PF] + flow["branch"][:, idx_brch.PT]
    return ends_in(flow, area).mean(axis=0) @ losses


def imported_mvar(flow, area):
    ends = ends_in(flow, area)
    return -flow["branch"][:, [idx_brch.QF, idx_brch.QT]].T[ends & ~ends[::-1]].sum()


def reserves_mvar(flow, buses):
    gen = flow["gen"][np.isin(flow["gen"][:, idx_gen.GEN_BUS], buses)]
    q = gen[:, idx_gen.QG]
    return (gen[:, idx_gen.QMAX] - q).sum(), (q - gen[:, idx_gen.QMIN]).sum()


def voltages(flow):
    return flow["bus"][:, idx_bus.VM]


@searches
def test_a_scope_moves_its_own_devices_for_its_own_losses_and_verdict(client, cap, search):
    case = oracle.matpower_case("case30")
    case["bus"][25, idx_bus.VMIN] = 0.99  # A neighbour's.
    _, study = three_areas(grid=case, scope={"areas": [1]}, limits=cap)
    result = client.optimize(study, **search)
    before, after = solved(case, study), solved(case, study, result.vector)
    assert result.moves
    assert {move.name for move in result.moves} <= {"voltage:1", "voltage:2", "shunt:5"}
    assert result.scope_loss_mw == pytest.approx(area_loss_mw(after, 1)) == result.objective
    assert result.loss_mw == pytest.approx(oracle.loss_mw(after))
    assert result.scope_loss_mw < area_loss_mw(before, 1) - 0.01
    assert result.feasible
    assert [v.element for v in result.after.neighbour_violations] == ["26"]
    assert voltages(after)[25] == pytest.approx(voltages(before)[25], abs=2e-4)
    assert voltages(after)[25] >= voltages(before)[25] - 1e-5
    text = " ".join(map(str, result_blocks(result, study)))
    assert "All limits of the scope hold" in text
    assert "Outside the scope: 1 violation (1 before)" in text


@searches
def test_the_neighbours_stay_secure_after_an_outage_that_is_insecure_at_home(client, cap, search):
    security = {"outages": ["6-10"], "q_limits": False, "existing_violations": "tolerate"}
    case, study = three_areas(scope={"areas": [3]}, limits=cap, security=security)

    def at_bus_28(vector):
        return voltages(solved(case, study, vector, "6-10"))[27]

    def with_limit(least):
        bands = [
            {"buses": [30], "emergency": [1.1, 1.2]},
            {"buses": [28], "emergency": [least, 1.1]},
        ]
        return study.replace(limits={"bands": bands})

    careless = client.optimize(with_limit(0.9), **search)
    least = (at_bus_28(None) + at_bus_28(careless.vector)) / 2
    assert least < at_bus_28(None) - 5e-4
    result = client.optimize(with_limit(least), **search)
    assert result.scope_loss_mw < result.before.scope_loss_mw
    assert [v.element for v in result.violations] == ["30"]
    assert at_bus_28(result.vector) > least - 1e-5
    (reported,) = client.powerflow(with_limit(least), careless.vector).neighbour_violations
    assert (reported.element, reported.outage) == ("28", "6-10")
    assert reported.value == pytest.approx(at_bus_28(careless.vector))


@searches
def test_a_voltage_drop_is_limited(client, cap, search):
    case = oracle.matpower_case("case_ieee30")
    limits = {"generator_q": "none", "load_voltage": [0.9, 1.1]} | cap
    security = {"outages": ["generator:13"], "q_limits": False, "voltage": [0.8, 1.2]}
    free = varflow.load_study(case, limits=limits, security=security)

    def drop(vector):
        before, after = (solved(case, free, vector, out) for out in (None, "generator:13"))
        return (voltages(before) - voltages(after)).max()

    most = round(drop(None) / 2, 3)
    assert drop(client.optimize(free, **search | {"explain": False}).vector) > most
    result = client.optimize(
        free.replace(security={"max_drop": most}), **search | {"explain": False}
    )
    (violation,) = result.before.outages[0].violations
    assert (violation.kind, violation.limit) == (ViolationKind.VOLTAGE_DROP, most)
    assert violation.value == pytest.approx(drop(None))
    assert result.feasible
    assert drop(result.vector) < most + 1e-5


def test_a_bands_own_drop_replaces_the_studys_and_screening_keeps_to_it(client):
    study = varflow.load_study(oracle.matpower_path("case_ACTIVSg500"), q_limits=True).replace(
        limits={"branch_flow": False, "bands": [{"kv": [300, 400], "max_drop": 0.004}]},
        security={"outages": "all", "voltage": [0.5, 1.5], "max_drop": 0.02},
    )
    most = np.where(study.grid.buses["base_kv"] > 300, 0.004, 0.02)
    whole = client.contingencies(study, voltages=True)
    drops = np.where(whole.outage_vm_pu > 0, whole.buses["vm_pu"] - whole.outage_vm_pu, 0)
    worst = [outage.worst_violation_pu for outage in client.contingencies(study).outages]
    assert worst == pytest.approx((drops - most).max(axis=1).clip(min=0), abs=1e-7)
    assert 10 < np.count_nonzero(worst) < len(worst) / 2


@searches
@pytest.mark.parametrize(("side", "buses", "least"), [(0, [22, 27], 75.0), (1, [2], 55.0)])
def test_a_reserve_is_kept(client, cap, search, side, buses, least):
    case, free = three_areas(limits=cap)
    careless = client.optimize(free, **search | {"explain": False}).vector
    assert reserves_mvar(solved(case, free, careless), buses)[side] < least - 1
    reserve = {"generators": buses, ("up_mvar", "down_mvar")[side]: least}
    result = client.optimize(
        free.replace(limits={"reserves": [reserve]}), **search | {"explain": False}
    )
    kept = reserves_mvar(solved(case, free, result.vector), buses)[side]
    assert result.feasible
    assert result.after.reactive_sums[0].value == pytest.approx(kept)
    assert kept > least - SLACK_MVAR


@searches
@pytest.mark.parametrize("rule", ["reserves", "q_margin"])
def test_a_reserve_gives_way_to_an_overvoltage(client, cap, search, rule):
    """Only the unit at bus 13 can bring bus 12 down, by absorbing more than the rule allows."""
    case, now = three_areas()
    down_mvar = reserves_mvar(solved(case, now), [13])[1]
    kept = {"reserves": [{"generators": [13], "down_mvar": down_mvar - 1}], "q_margin": 0.45}
    limits = {"bands": [{"buses": [12], "range": [0.9, 0.975]}], rule: kept[rule]} | cap
    study = now.replace(limits=limits, q_limits=True).replace(
        controls={"voltages": [{"buses": [13]}], "shunts": []}
    )
    result = client.optimize(study, **search)
    after = solved(case, study, result.vector)
    assert 0.974 < voltages(after)[11] < 0.975 + 1e-5
    assert reserves_mvar(after, [13])[1] < down_mvar - 5
    assert ViolationKind.VOLTAGE not in {v.kind for v in result.violations}
    assert not result.feasible


def test_a_reserve_is_not_spent_on_a_violation_that_stays(client):
    case, now = three_areas()
    up_mvar = reserves_mvar(solved(case, now), [22, 27])[0]
    limits = {
        "bands": [{"buses": [30], "range": [1.15, 1.2]}],
        "reserves": [{"generators": [22, 27], "up_mvar": up_mvar - 1}],
    }
    result = client.optimize(now.replace(limits=limits), explain=False)
    assert [v.element for v in result.violations] == ["30"]
    assert result.loss_mw < result.before.loss_mw - 0.1


@searches
def test_the_exchange_over_the_ties_keeps_its_band(client, cap, search):
    case, free = three_areas(scope={"areas": [3]}, limits=cap)
    optimum = imported_mvar(solved(case, free, client.optimize(free, **search).vector), 3)
    band = [round(optimum) - 9, round(optimum) - 5]
    result = client.optimize(free.replace(limits={"exchanges": [{"range_mvar": band}]}), **search)
    imported = imported_mvar(solved(case, free, result.vector), 3)
    assert result.feasible
    assert result.after.reactive_sums[0].value == pytest.approx(imported)
    assert band[0] < imported < band[1] + SLACK_MVAR


def test_an_exchange_is_measured_where_its_branches_lead(client):
    stated = [["6-10", "9-10"], ["10-6"], {"areas": [3]}]
    exchanges = [{"branches": each, "range_mvar": [-1, 1]} for each in stated]
    case, study = three_areas(limits={"exchanges": exchanges})
    flow = solved(case, study)
    q = {name: flow["branch"][oracle.branch_row(case, name)] for name in stated[0]}
    expected = [
        -q["6-10"][idx_brch.QT] - q["9-10"][idx_brch.QT],
        -q["6-10"][idx_brch.QF],
        imported_mvar(flow, 3),
    ]
    assert [each.value for each in client.powerflow(study).reactive_sums] == pytest.approx(expected)
    batch = client.evaluate(study, study.controls.present)
    beyond = (np.abs(expected) - 1).clip(min=0) / 100
    assert batch.total_violation_pu[0] == pytest.approx(beyond.sum())


@searches
def test_voltages_go_towards_their_targets(client, cap, search):
    bands = [{"areas": [2], "target": 1.01}]
    case, study = three_areas(limits=cap | {"bands": bands}, objective={"voltage_target": 1.0})
    result, own = client.optimize(study, **search), case["bus"][:, idx_bus.BUS_AREA] == 2
    before, after = (
        abs(voltages(solved(case, study, v))[own] - 1.01) for v in (None, result.vector)
    )
    assert result.objective == pytest.approx(after.sum()) == result.after.voltage_target_pu
    assert after.sum() < before.sum() / 2


@searches
def test_a_soft_margin_is_kept_and_is_no_violation(client, cap, search):
    limits = {"load_voltage": [0.95, 1.0], "voltage_margin": 0.01, "soft_voltage_margin": True}
    case, study = three_areas(limits=cap | limits)
    result, is_load = client.optimize(study, **search), case["bus"][:, idx_bus.BUS_TYPE] == 1
    before, after = (voltages(solved(case, study, v))[is_load] for v in (None, result.vector))
    assert before.max() > 0.99
    assert result.before.feasible
    assert result.loss_mw < result.before.loss_mw - 0.01
    assert -1e-5 < (np.maximum(before + (1 - before) / 4, 0.99) - after).min() < 1e-4


def test_every_rule_holds_in_each_period_of_a_schedule(client):
    limits = {
        "exchanges": [{"range_mvar": [-5, 5]}],
        "reserves": [{"generators": [22], "up_mvar": 25}],
    }
    case, study = three_areas(scope={"areas": [3]}, limits=limits)
    day = client.schedule(study, {"time": ["00:00", "01:00"], "load_scale": [0.9, 1.0]})
    assert day.feasible
    for period, scale in zip(day.periods, (0.9, 1.0), strict=True):
        scaled = case | {"bus": case["bus"].copy()}
        scaled["bus"][:, [idx_bus.PD, idx_bus.QD]] *= scale
        flow = solved(scaled, study, [period.settings[name] for name in study.controls.names])
        assert abs(imported_mvar(flow, 3)) < 5 + SLACK_MVAR
        assert reserves_mvar(flow, [22])[0] > 25 - SLACK_MVAR
        assert period.scope_loss_mw == pytest.approx(area_loss_mw(flow, 3))


def test_a_bound_says_what_it_cannot_state(client):
    limits = {
        "reserves": [{"up_mvar": 1e4}],
        "exchanges": [{"branches": ["6-10"], "range_mvar": [0, 1]}],
    }
    _, study = three_areas(limits=limits)
    bound = client.bound(study, time_limit_s=1)
    assert {"the reserves", "the exchanges"} <= set(bound.left_out)
    assert not bound.infeasible
    assert "scope" in client.bound(study.replace(scope={"areas": [1]})).reason


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scope": {"areas": [7]}}, r"scope.areas: '7' is not among the grid's areas: it has 1, 2"),
        ({"limits": {"reserves": [{}]}}, "limits.reserves.up_mvar: is required"),
        ({"limits": {"reserves": [{"up_mvar": -1}]}}, "up_mvar: must be finite and 0 or more"),
        ({"limits": {"reserves": [{"generators": [3], "up_mvar": 1}]}}, "'3' is neither a gen"),
        (
            {"limits": {"reserves": [{"generators": {"buses": [3]}, "up_mvar": 1}]}},
            "limits.reserves.generators: selects no generator",
        ),
        ({"limits": {"exchanges": [{"range_mvar": [0, 1]}]}}, r"no \[scope\] with ties"),
        ({"limits": {"exchanges": [{"branches": ["1-9"], "range_mvar": [0, 1]}]}}, "no branch"),
        ({"limits": {"exchanges": [{"range_mvar": [0, 1]}]}, "scope": {}}, "selects no tie"),
        ({"security": {"outages": "all", "max_drop": 5}}, "max_drop: .* not percent or kV"),
        ({"limits": {"bands": [{"target": 135}]}}, "target: voltages are in p.u."),
        ({"objective": {"voltage_target": 1}}, "objective.voltage_target: needs a target"),
    ],
)
def test_a_rule_that_cannot_be_meant_is_refused(keys, message):
    with pytest.raises(varflow.InputError, match=message):
        three_areas(**keys)


def test_a_neighbours_violation_that_blocks_a_correction_is_named(client):
    case = oracle.matpower_case("case_RTS_GMLC")
    case["bus"][:, [idx_bus.PD, idx_bus.QD]] *= 0.45
    case["gen"][:, idx_gen.PG] *= 0.45
    reactor = {"buses": [110], "range_mvar": [-300, 0], "step_mvar": 10}
    keys = {"scope": {"areas": [1]}, "q_limits": True, "limits": {"max_moves": 1}}
    study = varflow.load_study(case, **keys)
    study = study.replace(controls={"voltages": [], "taps": [], "shunts": [reactor]})
    blocked = client.optimize(study)
    block = blocked.neighbour_block
    assert (blocked.moves, block.corrected) == ((), len(blocked.violations))
    assert f"violation of voltage at bus {block.growth.violation.element}." in str(
        result_blocks(blocked, study)
    )

    wider = study.replace(limits={"bands": [{"areas": [2, 3], "range": [0.9, 1.1]}]})
    result = client.optimize(wider)
    assert (result.feasible, result.neighbour_block) == (True, None)
    (row,) = np.flatnonzero(case["bus"][:, idx_bus.BUS_I] == int(block.growth.violation.element))
    now, then = (each.buses["vm_pu"][row] for each in (result.before, result.after))
    assert now > case["bus"][row, idx_bus.VMAX]
    assert block.growth.growth_pu == pytest.approx(then - now, abs=1e-5)
