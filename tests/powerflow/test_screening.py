"""Screening clears only outages that a full solve finds secure, and changes no figure."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import oracle, powsybl
from support.grids import random_case
from support.model import definition_of

import varflow
from powerflow_service import contingencies
from powerflow_service.evaluator import Evaluator
from powerflow_service.kernel.contingencies import VM
from powerflow_service.kernel.data import Scenarios
from powerflow_service.prepared import prepare
from powerflow_service.screening import screen
from powerflow_service.workers import Workers

WORKERS = Workers(2)


def evaluator_of(study, screens, single=True):
    prepared = dataclasses.replace(prepare(definition_of(study)), screens=screens)
    if not single:
        start = prepared.start._replace(
            factors=type(prepared.start.factors).of(np.empty((0, 2, 2, 1)))
        )
        prepared = dataclasses.replace(
            prepared, network=prepared.network._replace(single=False), start=start
        )
    return Evaluator(prepared, WORKERS)


def compare(study, vector, outages=None, single=True):
    """Returns the share of the secure outages that were cleared, and how many are insecure."""
    cleared = []

    def counting(*arguments):
        cleared.append(screen(*arguments))
        return cleared[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contingencies, "screen", counting)
        screened, full = (
            evaluator_of(study, on, single).sweep(vector, outages, None) for on in (True, False)
        )
    # A voltage that is held at its limit can be beyond it by rounding.
    violated = full.worst_pu > 1e-9
    assert np.array_equal(screened.status, full.status)
    assert (screened.worst_pu[~violated] <= 1e-9).all()
    for name in "low_pu", "low_bus", "high_pu", "high_bus", "overload_pu", "overload_branch":
        np.testing.assert_array_equal(
            getattr(screened, name)[violated], getattr(full, name)[violated]
        )
    return sum(map(np.sum, cleared)) / max(1, np.sum(~violated)), violated.sum()


def with_tight_limits(study, vector, seed, share, outages=None):
    """Every bus and branch has a limit that the worst outages for it pass by a hair, or none."""
    evaluator, rng = evaluator_of(study, False), np.random.default_rng(seed)
    scenarios, grid = Scenarios.of([vector]), study.grid
    after = contingencies.solve_outages(evaluator.prepared, WORKERS, scenarios, True, outages)
    base = evaluator.varied(skip_outages=True).evaluate(vector[None], True).details
    vm = np.where(after.voltages[VM] > 0, after.voltages[VM], base.vm_pu)
    buses, branches = grid.buses.copy(), grid.branches.copy()
    for column, extreme, side in (
        ("vm_min_pu", vm.min(axis=0), -1),
        ("vm_max_pu", vm.max(axis=0), 1),
    ):
        chosen = (side * (extreme - base.vm_pu[0]) > 5e-3) & (rng.random(len(buses)) < share)
        buses[column] = np.where(chosen, extreme - side * 2e-5, 1 + side * 0.9)
    # Each outage's flows come from the envelope, with a rating that nothing reaches.
    branches["rating_mva"] = branches["emergency_rating_mva"] = 1e5
    branches["from_current_pu"] = branches["to_current_pu"] = 0
    loose = study.replace(case=dataclasses.replace(grid, branches=branches), controls={})
    sweep = evaluator_of(loose, False).sweep(vector, outages, np.zeros(len(after.outages)))
    most = 1e5 + grid.base_mva * sweep.envelope_pu[2 * len(buses) :]
    usual = np.hypot([base.p_from_mw, base.p_to_mw], [base.q_from_mvar, base.q_to_mvar]).max(
        axis=(0, 1)
    )
    chosen = (most > 1.2 * usual + 20) & (rng.random(len(branches)) < share)
    branches["emergency_rating_mva"] = np.where(chosen, most - 2e-3, 1e5)
    definition = dataclasses.replace(
        definition_of(study), grid=dataclasses.replace(grid, buses=buses, branches=branches)
    )
    return varflow.Study(study.name, definition, study._case)


def secured(source, q_limits=True, outages="everything", **keys):
    security = {"outages": outages, "q_limits": q_limits}
    # A generator's bus takes its limits from its control, if it has one.
    return varflow.load_study(
        source, q_limits=q_limits, security=security, controls={"voltages": []}, **keys
    )


@given(st.integers(0, 10_000), st.booleans(), st.sampled_from(["single", "distributed"]))
def test_no_violation_is_hidden_on_any_small_grid(seed, q_limits, slack):
    study = secured(random_case(seed), q_limits, slack=slack)
    vector = study.controls.present
    compare(with_tight_limits(study, vector, seed, 0.3), vector)


@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_nor_with_regulation_groups_zip_loads_and_dc_links(tmp_path, seed, single):
    (path := tmp_path / "grid.xiidm").write_text(powsybl.random_grid(seed))
    study = secured(path)
    vector = study.controls.present
    assert compare(with_tight_limits(study, vector, seed, 0.0), vector, single=single)[0] > 0.3
    assert compare(with_tight_limits(study, vector, seed, 0.3), vector, single=single)[1] > 0


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        "case118",
        "case300",
        "case_ACTIVSg500",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in (
                "case1354pegase",
                "case_ACTIVSg2000",
                "case2383wp",
                "case2848rte",
                "case3120sp",
                "case_ACTIVSg10k",
            )
        ),
    ],
)
def test_nor_on_real_grids_where_most_outages_are_cleared(name, q_limits):
    study = secured(oracle.matpower_path(name), q_limits, ["all", "generators"])
    vector, count = study.controls.present, len(study.outages)
    outages = np.arange(0, count, 1 + count // 2000)
    for seed, share in enumerate([0.02, 1.0]):
        tight = with_tight_limits(study, vector, seed, share, outages)
        cleared, insecure = compare(tight, vector, outages)
        assert insecure > 0
        assert cleared > 0.5


def test_an_envelope_is_the_same_in_any_batch_and_near_the_exact_one():
    study = secured(
        oracle.matpower_path("case_ACTIVSg500"), outages="all", limits={"branch_flow": False}
    )
    screened, full = evaluator_of(study, True), evaluator_of(study, False)
    vector, outages = study.controls.present, np.arange(len(study.outages))

    def envelope(evaluator, chosen):
        return evaluator.sweep(vector, chosen, np.zeros(len(chosen))).envelope_pu

    whole, exact = envelope(screened, outages), envelope(full, outages)
    parts = [envelope(screened, outages[first::7]) for first in range(7)]
    assert np.array_equal(whole, np.max(parts, axis=0))
    limited = np.isfinite(exact)
    assert not np.array_equal(whole, exact)
    assert (abs(whole[limited] - exact[limited]) <= abs(exact[limited]) / 3).all()


@pytest.mark.parametrize(("name", "load_scale"), [("case300", 1.01), ("case_ACTIVSg500", 1.2)])
def test_voltage_collapse_is_found_even_where_no_limit_is_near(name, load_scale):
    study = secured(oracle.matpower_path(name), load_scale=load_scale)
    vector = study.controls.present
    cleared, unsolved = compare(with_tight_limits(study, vector, 0, share=0.0), vector)
    assert cleared > 0.5
    assert unsolved > 20
