"""Bounds, against the best settings that searches and random draws find."""

import dataclasses
import itertools
import math
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import grids, jobs, oracle, powsybl
from support.model import resolve
from support.processes import run_cli, run_json
from support.studies import bundled, whole_case

import varflow
from optimizer_service.bound.branching import BoundBudget, BoundSearch
from optimizer_service.bound.cliques import find_cliques
from optimizer_service.bound.conic_program import ConicProgram
from optimizer_service.monitor import Monitor
from varflow_model.limits import GeneratorQ, Limits
from varflow_model.moves import Moves
from varflow_model.participation import Slack

# Ipopt from six starts, each solved again with PYPOWER.
LEAST_KNOWN_MW = {"ieee14": 12.3408, "ieee30": 16.0715, "ieee57": 24.4533}


@pytest.mark.parametrize(("name", "gap"), [("ieee14", 2e-4), ("ieee30", 2e-4), ("ieee57", 2e-3)])
def test_gaps(client, name, gap):
    bound = client.bound(name, max_relaxations=1)
    assert LEAST_KNOWN_MW[name] * (1 - gap) <= bound.loss_mw <= LEAST_KNOWN_MW[name]
    assert bound.gap_mw == bound.reference_loss_mw - bound.loss_mw


def test_branching_raises_the_bound_and_keeps_it_valid(client):
    plain, branched = (client.bound("ieee57", max_relaxations=n).loss_mw for n in (1, 9))
    assert plain + 0.01 < branched <= LEAST_KNOWN_MW["ieee57"]


def test_branching_on_positions_ends_at_the_best_of_them(client, load):
    study = load(bundled("ieee14", taps="step = 0.1"))
    bound, result = client.bound(study), client.optimize(study)
    assert "the devices' steps" in bound.left_out
    assert LEAST_KNOWN_MW["ieee14"] - 1e-3 < bound.loss_mw <= result.loss_mw


@pytest.mark.parametrize(("name", "share"), [("case141", 0.999), ("case16am", 0.5)])
def test_a_feeder_with_a_branch_of_almost_no_impedance(client, name, share):
    """Their least are 6e-7 and 6e-10 p.u. Nothing can move, so the present losses are the least."""
    bound = client.bound(oracle.matpower_path(name))
    assert share * bound.reference_loss_mw < bound.loss_mw <= bound.reference_loss_mw


def check_covers(client, study, seed):
    """No feasible point lies below the bound: not the optimum, nor any near it or far from it."""
    bound = client.bound(study, max_relaxations=5)
    best = client.optimize(study, parameters={"effort": 0.1}).vector
    drawn = oracle.random_vectors(study, 600, seed)
    share = np.resize([1, 0.1, 0.001], len(drawn))[:, None]
    batch = client.evaluate(study, [best, *study.controls.snap(best + share * (drawn - best))])
    assert bound.infeasible or bound.loss_mw is not None, bound.reason
    least_mw = math.inf if bound.infeasible else bound.loss_mw
    assert (batch.loss_mw[batch.feasible] >= least_mw).all()
    return least_mw, batch


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(GeneratorQ), st.booleans(), st.floats(0.5, 3))
def test_on_made_up_grids(client, seed, held, q_limits, load_scale):
    case = grids.random_case(seed)
    case["branch"][::3, 5] = 45
    study = varflow.load_study(case).replace(
        limits=Limits(generator_q=held), q_limits=q_limits, load_scale=load_scale
    )
    check_covers(client, study, seed)


@pytest.mark.parametrize(("seed", "q_limits"), [(3, False), (4, True), (6, True)])
def test_with_every_kind_of_equipment(client, tmp_path, seed, q_limits):
    (tmp_path / "grid.xiidm").write_text(powsybl.varying_grid(seed))
    study = varflow.load_study(tmp_path / "grid.xiidm").replace(q_limits=q_limits)
    least_mw, batch = check_covers(client, study, seed)
    assert batch.feasible[0]
    assert least_mw > 0
    declined = client.bound(study.replace(slack=Slack.DISTRIBUTED))
    assert (declined.loss_mw, declined.infeasible) == (None, False)
    assert "distributed slack" in declined.reason


def test_a_point_at_the_edge_of_the_tolerance_is_covered(client):
    case = grids.case(
        [grids.bus(1, 3), grids.bus(2, p=80, q=10)], [grids.gen(1)], [grids.line(1, 2)]
    )
    edge = client.evaluate(case, [[1.1 + 0.99e-5]])
    assert edge.feasible[0]
    assert edge.loss_mw[0] * (1 - 1e-5) < client.bound(case).loss_mw <= edge.loss_mw[0]


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1e-9, 1e-6, 1e-3, 1, 1e6, np.nan]),
    st.sampled_from([1, 1.001, 1e9, -1, 0]),
)
def test_a_spoiled_answer_of_the_solver_proves_nothing_false(seed, noise, factor):
    study, solve = varflow.load_study("ieee14"), ConicProgram.solve

    def spoiled(program, *arguments):
        found = solve(program, *arguments)
        added = noise * np.random.default_rng(seed).normal(size=len(found.duals))
        return found._replace(duals=factor * found.duals + added)

    search = BoundSearch(resolve(study), Moves(resolve(study)), math.nan, feasible=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ConicProgram, "solve", spoiled)
        search.run(BoundBudget(Monitor(threading.Event()), math.inf, 1))
    assert search.least_mw <= LEAST_KNOWN_MW["ieee14"]
    assert search.least_mw > 12.3 or (noise, factor) != (1e-9, 1)


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11))), st.integers(2, 12))
def test_cliques_cover_every_edge_within_their_size(edges, largest):
    cliques = find_cliques(edges, largest)
    covered = {pair for clique in cliques for pair in itertools.combinations(clique, 2)}
    assert {tuple(sorted(edge)) for edge in edges if edge[0] != edge[1]} <= covered
    assert all(2 <= len(clique) <= largest for clique in cliques)


@pytest.mark.parametrize("name", ["ieee30", "ieee57"])
def test_at_150_percent_load_no_settings_hold_the_q_limits(client, name):
    study = varflow.load_study(name).replace(load_scale=1.5)
    assert client.bound(study, max_relaxations=1).infeasible
    limits = dataclasses.replace(study.limits, generator_q=GeneratorQ.NONE)
    known_mw = {"ieee30": 40.3901, "ieee57": 141.2054}[name]
    assert client.bound(study.replace(limits=limits), max_relaxations=1).loss_mw <= known_mw


def test_an_answer_with_inherited_violations(client, tmp_path):
    study = varflow.load_study(oracle.matpower_path("case30"))
    result = client.optimize(study, bound=True)
    assert (result.feasible, result.bound.infeasible) == (False, True)
    assert 0.999 * result.loss_mw < result.bound.held_loss_mw <= result.loss_mw
    varflow.save_result(study, result, tmp_path / "r.json")
    assert varflow.load_result(tmp_path / "r.json").result.bound == result.bound
    varflow.save_report(study, result, tmp_path / "r.html")
    assert "No settings within all limits exist" in (tmp_path / "r.html").read_text()


def test_buses_with_no_upper_voltage_limit(client):
    case = grids.random_case(1)
    case["bus"][case["bus"][:, 1] == 1, 11] = np.inf
    study = varflow.load_study(case).replace(
        limits=Limits(generator_q=GeneratorQ.NONE, slack_p=False)
    )
    assert check_covers(client, study, 1)[1].feasible[0]

    # At resonance, the neighbour's limit implies none.
    buses = [grids.bus(1, 3), grids.bus(2, p=10, b=1000)]
    case = grids.case(buses, [grids.gen(1)], [grids.line(1, 2)])
    case["bus"][1, 11] = np.inf
    assert "upper voltage limit at bus 2" in client.bound(case).reason


def test_a_cancel_keeps_the_bound_so_far(client, load):
    job = client._submit_bound(load(whole_case("case2869pegase")), 600)
    next(now for now in client.watch_job(job.job_id) if "proven" in now.progress.phase)
    client.cancel_job(job.job_id)
    job = jobs.ended(client, job.job_id)
    assert (job.state, job.bound_result.cut_short) == ("cancelled", True)
    assert 2200 < job.bound_result.loss_mw < 2451.3628


def test_a_grid_that_is_out_of_reach_in_the_time_is_declined(client, load):
    bound = client.bound(load(whole_case("case2869pegase")), time_limit_s=0.7)
    assert (bound.loss_mw, bound.relaxations, bound.cut_short) == (None, 0, True)
    assert "a grid of this size needs 1.5 s" in bound.reason


def test_the_commands(optimizer, tmp_path):
    server = "--server", optimizer.address
    found = run_json("bound", "ieee14", *server, "--save-result", "b.json", cwd=tmp_path)
    assert (round(found["loss_mw"], 2), found["infeasible"]) == (12.34, False)
    assert varflow.load_result(tmp_path / "b.json").result.loss_mw == found["loss_mw"]
    said = run_cli("optimize", "ieee14", "--bound", *server).stdout
    assert "lose less than 12.340 MW, so at most 0.001 MW more can be saved." in said
    assert "exist" in run_cli("bound", "ieee30", "--load-scale", 1.5, *server, status=3).stdout


def test_a_comparison_gives_each_gap(client, tmp_path):
    compared = client.compare("ieee14", ["auto", "pso"], trials=1, max_evaluations=2000, bound=True)
    assert 0 < compared.gaps["auto"] < 2e-4
    assert compared.gaps["auto"] < compared.gaps["pso"]
    varflow.save_result("ieee14", compared, tmp_path / "c.json")
    assert varflow.load_result(tmp_path / "c.json").result.gaps == compared.gaps


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(oracle.MATPOWER_DATA.glob("case*.m")), ids=lambda p: p.stem)
def test_every_matpower_case_up_to_3400_buses(client, path):
    if path.stat().st_size > 2e6 or len((study := varflow.load_study(path)).grid.buses) > 3400:
        pytest.skip("it is larger")
    bound = client.bound(study, time_limit_s=15)
    now = client.powerflow(study)
    assert bound.loss_mw is not None or bound.infeasible, bound.reason
    assert not now.feasible or bound.loss_mw <= now.loss_mw
    assert (bound.held_loss_mw or -math.inf) <= now.loss_mw


def test_a_grid_whose_losses_are_negative_keeps_a_negative_bound_when_it_is_stopped(client):
    job = client._submit_bound(varflow.load_study(oracle.matpower_path("case145")), 600)
    next(now for now in client.watch_job(job.job_id) if "proven" in now.progress.phase)
    client.cancel_job(job.job_id)
    bound = jobs.ended(client, job.job_id).bound_result
    assert bound.cut_short
    assert bound.loss_mw < 0 > bound.reference_loss_mw
