"""Each kind of limit: its exact value against the evaluator's verdict, and its row against that."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.studies import awkward, begun

from optimizer_service.problem.kinds import KINDS
from varflow_model import devices
from varflow_model.limits import Range, Security, ViolationKind
from varflow_model.positions import PositionTable
from varflow_model.regulators import Regulator

IN_THE_BASE_CASE = [kind for kind in KINDS if kind.kind is not ViolationKind.VOLTAGE_DROP]


def with_every_kind(seed):
    study = awkward(seed)
    limits = {
        "slack_p": True,
        "min_margin_mw": 1e4,
        "reserves": [{"up_mvar": 1e5, "down_mvar": 0}],
        "exchanges": [{"branches": {"buses": [2]}, "range_mvar": [900, 901]}],
        "large_unit_reserve": 0.1,
        "large_unit_mvar": 0,
        "max_moves": 1000,
        "plants_together": True,
    }
    security = Security("all", Range(0.99, 1.0), 0.5, max_drop=0.01)
    return study.replace(case=with_a_plant(study.grid), limits=limits, security=security)


def with_a_plant(grid):
    """Two more units and a compensator, which feed bus 1 through step-up transformers.

    An automatic bank comes with them.
    """
    numbers = grid.buses["number"].max() + np.array([1, 2, 3])
    limits = {"vm_min_pu": 0.9, "vm_max_pu": 1.1}
    units = {"vm_setpoint_pu": 1.0, "q_min_mvar": -40, "q_max_mvar": [40, 90, 50]}
    load_bus = int(grid.buses["number"][grid.buses["type"].argmin()])
    bank = PositionTable((0.0, 1.0))
    regulator = Regulator(automatic=True, bus=load_bus, target=1.0, dead_band=0.5)
    added = {
        "buses": devices.BUS.new(3, number=numbers, type=devices.PV, vm_pu=1.0, **limits),
        "generators": devices.GENERATOR.new(3, bus=numbers, compensator=[0, 0, 1], **units),
        "branches": devices.BRANCH.new(3, from_bus=numbers, to_bus=1, x_pu=0.2, tap_ratio=1.0),
        "shunts": devices.SHUNT.new(1, bus=load_bus, positions=[bank], regulator=[regulator]),
    }
    tables = {name: np.append(getattr(grid, name), rows) for name, rows in added.items()}
    return dataclasses.replace(grid, **tables)


def own_quantities(problem, kind):
    every = np.arange(len(problem.quantities))
    own = every[problem.quantities.is_kind(every, kind.kind)]
    assert len(own)
    return own


def small_step(problem, seed):
    way = np.random.default_rng(seed).normal(size=problem.dimension)
    return 1e-5 * problem.resolved.control_base * way


def test_every_kind_that_a_solution_can_violate_has_a_file():
    assert {kind.kind for kind in KINDS} == set(ViolationKind) - {ViolationKind.UNSOLVED}


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_exact_values_give_the_evaluators_violations(client, seed):
    problem = begun(client, with_every_kind(seed))
    ours = problem.quantities.violations(problem.table.present[problem.table.stated])
    theirs = problem.before.violations
    assert {ViolationKind.MARGIN} <= {violation.kind for violation in theirs}
    assert [(v.kind, v.element, v.limit) for v in ours] == [
        (v.kind, v.element, v.limit) for v in theirs
    ]
    assert [v.value for v in ours] == pytest.approx([v.value for v in theirs])


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("kind", IN_THE_BASE_CASE, ids=lambda kind: kind.kind.value)
def test_the_row_predicts_the_exact_value(client, kind, seed):
    problem = begun(client, with_every_kind(seed))
    at, step = problem.controls.present, small_step(problem, seed)
    own = own_quantities(problem, kind)
    up, down = problem.points(np.array([at + step, at - step])).values[:, own]
    slopes = problem.quantities.slopes(problem.derivatives(at), own)
    assert abs(up - down).max() > 1e-8
    assert slopes @ step == pytest.approx((up - down) / 2, rel=1e-2, abs=2e-8)


@pytest.mark.parametrize(
    "kind", [kind for kind in KINDS if hasattr(kind, "after_outage")], ids=lambda k: k.kind.value
)
def test_the_row_predicts_the_exact_value_after_an_outage(client, kind):
    problem = begun(client, with_every_kind(1))
    at, step = problem.controls.present, small_step(problem, 1)
    own, worst = own_quantities(problem, kind), problem.present.outages_pu
    outage = int(np.where(worst < 1, worst, 0).argmax())
    vectors, outages = np.array([at + step, at - step]), np.full(len(own), outage)
    up, down = problem.after_outages(vectors, outages, own)
    slopes = problem.quantities.slopes(problem.derivatives(at, outage), own)
    assert np.nanmax(abs(up - down)) > 1e-8
    assert slopes @ step == pytest.approx(np.nan_to_num(up - down) / 2, abs=2e-8)
