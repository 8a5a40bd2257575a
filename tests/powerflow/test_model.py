"""Tiny grids with one quirk each, and laws that hold on any grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower import idx_bus
from support import oracle, q_rule
from support.grids import bus, case, gen, line, random_case, renumbered

import varflow

SEEDS = st.integers(0, 10**6)
TRIANGLE = [line(1, 2), line(2, 3), line(1, 3)]


def three_buses(middle, gens=(), lines=TRIANGLE):
    return case([bus(1, 3), middle, bus(3, p=40, q=20)], [gen(1, v=1.02), *gens], lines)


QUIRKS = {
    "phase shifter": three_buses(bus(2), lines=[*TRIANGLE, line(3, 2, tap=1.04, shift=-8, b=0.1)]),
    "parallel circuits": three_buses(bus(2), lines=[*TRIANGLE, line(3, 1, x=0.3), line(1, 3)]),
    "open branch": three_buses(bus(2), lines=[*TRIANGLE, line(1, 3, r=0, x=0.01, on=0)]),
    "negative impedance": three_buses(bus(2), lines=[line(1, 2), line(2, 3, r=-0.002, x=-0.04)]),
    "reactances that cancel at a bus": three_buses(
        bus(2, p=5), lines=[line(1, 2, r=0, x=0.1), line(2, 3, r=0, x=-0.1), line(1, 3)]
    ),
    "PV bus with no live generator": three_buses(bus(2, 2, q=9), [gen(2, 20, 1.08, on=0)]),
    "shunt conductance": three_buses(bus(2, g=12, b=-7)),
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_quirks_match_pypower(client, quirk):
    ours, theirs = client.powerflow(QUIRKS[quirk]), oracle.solve(QUIRKS[quirk])
    assert ours.buses["vm_pu"] == pytest.approx(theirs["bus"][:, idx_bus.VM], abs=1e-8)
    assert ours.buses["va_deg"] == pytest.approx(theirs["bus"][:, idx_bus.VA], abs=1e-6)
    assert ours.loss_mw == pytest.approx(oracle.loss_mw(theirs), abs=1e-6)


def test_a_pivot_of_exactly_zero(client):
    """At bus 3 the two reactances cancel, and it is eliminated before its neighbours."""
    mesh = [line(a, b) for a in (1, 2, 4, 5) for b in (1, 2, 4, 5) if a < b]
    grid = case(
        [bus(1, 3), bus(2, p=30), bus(3, p=10), bus(4, p=20, q=5), bus(5)],
        [gen(1)],
        [*mesh, line(2, 3, r=0, x=0.25), line(3, 4, r=0, x=-0.25)],
    )
    expected = oracle.solve(grid)["bus"][:, idx_bus.VM]
    assert client.powerflow(grid).buses["vm_pu"] == pytest.approx(expected, abs=1e-8)


def test_a_generator_on_a_pq_bus_is_a_negative_load(client):
    solution = client.powerflow(three_buses(bus(2), [gen(2, 20, 1.09, q=7)]))
    expected = oracle.solve(three_buses(bus(2, p=-20, q=-7)))["bus"][:, idx_bus.VM]
    assert solution.buses["vm_pu"] == pytest.approx(expected)
    assert solution.generators[1].tolist() == (2, 20, 7)


def test_generators_on_one_bus_share_a_control_and_split_q_by_range(client):
    grid = three_buses(bus(2, 2), [gen(2, 5, 1.01, 0, 10), gen(2, 5, 1.03, -10, 20)])
    assert varflow.load_study(grid).controls.names == ["voltage:1", "voltage:2"]
    solution = client.powerflow(grid)
    assert solution.buses["vm_pu"][1] == pytest.approx(1.03)
    assert "bus 2 ask for different voltages" in solution.warnings[0]
    _, first, second = solution.generators["q_mvar"]
    assert first / 10 == pytest.approx((second + 10) / 30)
    assert solution.feasible


@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (0, np.inf), (-np.inf, 1), (4, 4)])
def test_infinite_and_empty_q_ranges(client, limits):
    shared = client.powerflow(three_buses(bus(2, 2), [gen(2, 0, 1.03, *limits), gen(2, 0, 1.03)]))
    alone = client.powerflow(three_buses(bus(2, 2), [gen(2, 0, 1.03)]))
    assert shared.generators["q_mvar"][1:].sum() == pytest.approx(alone.generators["q_mvar"][1])
    assert limits[0] <= shared.generators["q_mvar"][1] <= limits[1]


def test_islands(client):
    grid = case(
        [
            bus(1, 3),
            bus(2, p=30),
            bus(7, 3),
            bus(8, p=30),
            bus(5, p=4),
            bus(6, 2, p=3),
            bus(9, 4, 1),
        ],
        [gen(1), gen(7), gen(6, 9), gen(9, 5)],
        [line(1, 2), line(7, 8), line(5, 6), line(2, 9)],
    )
    solution = client.powerflow(grid)
    one = oracle.solve(case(grid["bus"][:2], [gen(1)], [line(1, 2)]))
    assert solution.buses["vm_pu"] == pytest.approx([*one["bus"][:, idx_bus.VM]] * 2 + [0] * 3)
    assert solution.loss_mw == pytest.approx(2 * oracle.loss_mw(one))
    assert solution.generators["p_mw"][2:].tolist() == [0, 0]
    assert solution.warnings == (
        "the island of buses 5, 6 has no slack and is not energised: 7 MW of load is lost",
    )


def test_a_slack_with_no_generator_hands_over_to_a_pv_bus(client):
    grid = case([bus(1, 3), bus(2, 2), bus(3, p=40)], [gen(1, on=0), gen(2)], TRIANGLE)
    solution = client.powerflow(grid)
    assert solution.generators["p_mw"][1] == pytest.approx(40 + solution.loss_mw)
    assert "bus 2 is the slack" in solution.warnings[0]


def test_a_mesh_too_dense_to_factorise_is_refused(client):
    ends = np.random.default_rng(0).integers(1, 1001, (12_000, 2)) + np.array([0, 1000])
    buses = [bus(1, 3), *map(bus, range(2, 2001))]
    with pytest.raises(varflow.InputError, match="too densely meshed"):
        client.powerflow(case(buses, [gen(1)], [line(*pair) for pair in ends]))


def test_a_lone_slack_bus(client):
    solution = client.powerflow(case([bus(1, 3, 5, 2)], [gen(1)], np.empty((0, 13))))
    assert (solution.loss_mw, solution.generators.tolist()) == (0, [(1, 5, 2)])


@pytest.mark.parametrize("name", ["case1888rte", "case1951rte", "case300"])
def test_a_grid_saved_without_voltages_finds_the_same_solution(client, name):
    grid = oracle.matpower_case(name)
    expected = client.powerflow(grid).loss_mw
    grid["bus"][:, [idx_bus.VM, idx_bus.VA]] = 1, 0
    assert client.powerflow(grid).loss_mw == pytest.approx(expected, rel=1e-7)


def test_a_transformer_that_shifts_by_150_degrees(client):
    def feeder(shift):
        return three_buses(bus(2), lines=[line(1, 2, tap=1, shift=shift), line(2, 3)])

    shifted, plain = (client.powerflow(feeder(shift)).buses for shift in (150, 0))
    assert shifted["vm_pu"] == pytest.approx(plain["vm_pu"])
    assert shifted["va_deg"] == pytest.approx(plain["va_deg"] - [0, 150, 150])


def test_no_solution_gives_the_share_that_solves_and_the_weak_bus(client):
    # A lossless line from 1 p.u. carries at most 1 / 2x to a load of unity power factor.
    grid = case(
        [bus(1, 3), bus(2, p=900), bus(3, p=400)],
        [gen(1)],
        [line(1, 2, r=0, x=0.01), line(1, 3, r=0, x=0.25)],
    )
    solution = client.powerflow(grid)
    assert (solution.converged, solution.status) == (False, varflow.RowStatus.DIVERGED)
    assert solution.failure.solvable_share == pytest.approx(200 / 400, rel=2e-3)
    assert solution.failure.mismatches["bus"][0] == 3


@given(SEEDS, st.booleans())
def test_power_balances_at_every_bus(client, seed, q_limits):
    grid = random_case(seed)
    solution = client.powerflow(grid, q_limits=q_limits)
    given, flows, generators = grid["bus"], solution.branches, solution.generators
    shunt = (given[:, idx_bus.GS] - 1j * given[:, idx_bus.BS]) * solution.buses["vm_pu"] ** 2
    drawn = given[:, idx_bus.PD] + 1j * given[:, idx_bus.QD] + shunt
    np.add.at(drawn, flows["from_bus"] - 1, flows["p_from_mw"] + 1j * flows["q_from_mvar"])
    np.add.at(drawn, flows["to_bus"] - 1, flows["p_to_mw"] + 1j * flows["q_to_mvar"])
    np.subtract.at(drawn, generators["bus"] - 1, generators["p_mw"] + 1j * generators["q_mvar"])
    assert abs(drawn).max() < 1e-6
    assert solution.loss_mw == pytest.approx((flows["p_from_mw"] + flows["p_to_mw"]).sum())


@given(SEEDS)
def test_generators_keep_the_q_limit_rule_and_the_slack_stays(client, seed):
    study = varflow.load_study(grid := random_case(seed))
    solution = client.powerflow(study, q_limits=True)
    assert q_rule.breaches(study, solution) == []
    assert solution.buses[0][["vm_pu", "va_deg"]].tolist() == pytest.approx((grid["gen"][0, 5], 0))


@given(SEEDS, st.booleans())
def test_renumbering_buses_changes_nothing(client, seed, q_limits):
    grid = random_case(seed)
    shuffled, new = renumbered(grid, seed)
    before, after = (client.powerflow(each, q_limits=q_limits) for each in (grid, shuffled))
    voltage = dict(after.buses[["bus", "vm_pu"]].tolist())
    assert [voltage[new[n]] for n in before.buses["bus"]] == pytest.approx(before.buses["vm_pu"])
    assert after.loss_mw == pytest.approx(before.loss_mw, abs=1e-6)
