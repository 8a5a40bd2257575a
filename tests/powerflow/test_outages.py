import copy
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower import idx_brch, idx_bus, idx_gen
from support import oracle
from support.grids import bus, case, gen, line, random_case
from support.processes import Service, run_cli, run_json

import varflow
from varflow_api.sweep import join_sweeps
from varflow_model.limits import Range, Security
from varflow_runtime.study_handle import StudyHandle


def secured(source, outages="all", **security):
    return varflow.load_study(source).replace(security=Security(outages, **security))


def without(grid, outage):
    """The grid with a branch opened, and the buses that the slack no longer reaches isolated."""
    grid = copy.deepcopy(grid)
    grid["branch"][oracle.branch_row(grid, outage), idx_brch.BR_STATUS] = 0
    ends = grid["branch"][grid["branch"][:, idx_brch.BR_STATUS] > 0, :2]
    reached = grid["bus"][grid["bus"][:, idx_bus.BUS_TYPE] == 3, 0]
    while len(more := np.union1d(reached, ends[np.isin(ends, reached).any(axis=1)])) > len(reached):
        reached = more
    live = np.isin(grid["bus"][:, 0], reached)
    grid["bus"][~live, idx_bus.BUS_TYPE] = 4
    return grid, live


@pytest.mark.parametrize(
    "name",
    [
        "ieee30",
        pytest.param("ieee57", marks=pytest.mark.slow),
        pytest.param("ieee118", marks=pytest.mark.slow),
    ],
)
def test_every_branch_outage(client, name):
    study = varflow.load_study(name)
    vector = (oracle.random_vectors(study, 1)[0] + 9 * study.controls.present) / 10
    grid = oracle.with_settings(oracle.matpower_case(name), study.controls.names, vector)
    held = client.contingencies(secured(name, q_limits=False), vector, voltages=True)
    switched = client.contingencies(secured(name), vector, voltages=True)
    assert len(held.outages) == len(grid["branch"])
    for n, outage in enumerate(held.outages):
        opened, live = without(grid, outage.name)
        assert outage.lost_load_mw == pytest.approx(grid["bus"][~live, idx_bus.PD].sum())
        if solved := oracle.solve(opened):
            assert held.outage_vm_pu[n] == pytest.approx(solved["bus"][:, 7] * live, abs=1e-7)
            assert held.outage_va_deg[n] == pytest.approx(solved["bus"][:, 8] * live, abs=1e-5)
        else:
            assert [v.kind for v in outage.violations] == ["unsolved"]
            assert np.isnan(held.outage_vm_pu[n]).all()

        single = client.powerflow(opened, q_limits=True)
        assert switched.outages[n].status == single.status
        if single.converged:
            assert switched.outage_vm_pu[n] == pytest.approx(single.buses["vm_pu"], abs=1e-7)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans())
def test_generator_outages_equal_single_solves(client, seed, q_limits):
    grid = random_case(seed)
    grid["gen"] = np.vstack([grid["gen"], gen(1, 0, grid["gen"][0, 5]), gen(2, 4, q=2)])
    grid["gen"][-1, idx_gen.VG] = grid["gen"][grid["gen"][:, 0] == 2][0, idx_gen.VG]
    rows = np.argsort(grid["gen"][:, 0], kind="stable")
    names = tuple(f"generator:{number:.0f}" for number in np.unique(grid["gen"][:, 0]))
    found = client.contingencies(secured(grid, names, q_limits=q_limits), voltages=True)
    for row, voltages in zip(rows, found.outage_vm_pu, strict=True):
        tripped = copy.deepcopy(grid)
        tripped["gen"][row, idx_gen.GEN_STATUS] = 0
        single = client.powerflow(tripped, q_limits=q_limits)
        assert voltages == pytest.approx(single.buses["vm_pu"], abs=1e-7)


@pytest.mark.parametrize("outage", ["generator:1", "1-2"])
def test_the_largest_generator_takes_over_from_a_lost_slack(client, outage):
    buses = [bus(1, 3), bus(2, 2), bus(3, 2), bus(4, p=90, q=20)]
    gens = [gen(1, 50), gen(2, 30, p_max=40), gen(3, 10, 1.02, p_max=200)]
    lines = [line(1, 2), line(2, 4), line(3, 4)]
    found = client.contingencies(secured(case(buses, gens, lines), (outage,)), voltages=True)
    left = oracle.solve(case([bus(2, 2), bus(3, 3), buses[3]], gens[1:], lines[1:]))
    assert found.outage_vm_pu[0, 1:] == pytest.approx(left["bus"][:, idx_bus.VM])
    assert found.outages[0].lost_load_mw == 0


def test_emergency_ratings(client):
    lines = [line(1, 2, rating=60), line(1, 2, rating=60)]
    grid = case([bus(1, 3), bus(2, p=100)], [gen(1)], lines)
    grid["branch"][1, idx_brch.RATE_C] = 120
    first, second = client.contingencies(secured(grid)).outages
    flow = np.hypot(*oracle.solve(without(grid, "1-2#2")[0])["branch"][0, 13:15])
    assert (first.secure, second.secure) == (True, False)
    (broken,) = second.violations
    assert (broken.element, broken.limit, broken.outage) == ("1-2#1", 60, "1-2#2")
    assert broken.value == pytest.approx(flow)
    assert client.contingencies(secured(grid, rating_scale=1.7)).feasible


@pytest.mark.parametrize("outages", ["all", ("28-27", "generator:13", "25-26")])
def test_a_batch_gives_each_rows_worst_outage_to_the_bit(client, outages):
    study = secured("ieee30", outages, voltage=Range(0.93, 1.08), q_limits=outages != "all")
    vectors = oracle.random_vectors(study, 19)
    vectors[5] *= 0.3
    batch = client.evaluate(study, vectors, details=True)
    assert (batch.worst_outage[5], np.isnan(batch.outage_violation_pu[5])) == (-1, True)
    for row in np.flatnonzero(batch.converged):
        single = client.contingencies(study, vectors[row], voltages=True)
        each = [outage.worst_violation_pu for outage in single.outages]
        assert batch.details.outage_violation_pu[row].tolist() == each
        assert (batch.outage_violation_pu[row], batch.worst_outage[row]) == (
            max(each),
            np.argmax(each) if max(each) else -1,
        )
        vm = single.outage_vm_pu[np.isfinite(each)]
        excess = np.where(vm > 0, abs(vm - vm.clip(0.93, 1.08)), 0).max(axis=1)
        assert excess == pytest.approx(np.array(each)[np.isfinite(each)])
        alone = client.evaluate(study, vectors[row])
        assert alone.total_violation_pu[0] == batch.total_violation_pu[row]


@pytest.mark.parametrize(
    ("outage", "message"),
    [
        ("1-30", "no branch joins buses 1 and 30"),
        ("generator:3", "bus 3 has 0 generators"),
        ("generator 5", 'such as "generator:5"'),
    ],
)
def test_unknown_outages(outage, message):
    with pytest.raises(varflow.InputError, match=rf"security\.outages: .*{message}"):
        secured("ieee30", (outage,))


def test_the_command_ranks_outages_for_the_present_settings_or_a_result(evaluator, tmp_path):
    study, result = tmp_path / "secure.toml", tmp_path / "result.json"
    study.write_text(
        'case = "ieee14"\n[controls.voltages]\nrange = [0.95, 1.1]\n'
        '[security]\noutages = ["2-4", "9-14", "6-13"]\nvoltage = [1.0, 1.1]\n'
    )
    command = "contingencies", study, "--server", evaluator.address
    present = run_json(*command, status=3)
    sizes = [outage["worst_violation_pu"] for outage in present["outages"]]
    assert (len(sizes), sizes) == (3, sorted(sizes, reverse=True))
    assert (
        "Of 3 outages, 0 have no solution and 2 violate a limit."
        in run_cli(*command, status=3).stdout
    )

    after = {1: 1.1, 2: 1.08, 3: 1.05, 6: 1.09, 8: 1.09}
    controls = [{"name": f"voltage:{n}", "after": value} for n, value in after.items()]
    result.write_text(json.dumps({"controls": controls}))
    assert run_json(*command, "--result", result)["secure"]
    result.write_text(json.dumps({"controls": controls[1:]}))
    assert "another study" in run_cli(*command, "--result", result, status=2).stderr


def test_a_sweep_in_parts_has_the_envelope_of_the_whole(client):
    study = secured("ieee57", voltage=Range(0.95, 1.05))
    evaluators, handle, vector = (
        client._services.evaluators(),
        StudyHandle(study.export()),
        study.controls.present,
    )
    every = np.arange(len(study.outages))
    allowance = np.random.default_rng(0).uniform(0, 0.01, len(every))
    whole = evaluators.sweep(handle, vector, every, allowance)
    parts = join_sweeps(
        [evaluators.sweep(handle, vector, p, allowance[p]) for p in np.array_split(every, 3)]
    )
    for name in ("worst_pu", "envelope_pu", "envelope_outage", "lost_by"):
        assert getattr(parts, name).tolist() == getattr(whole, name).tolist()
    vm = client.contingencies(study, voltages=True).outage_vm_pu
    low = np.where(vm > 0, 0.95 - vm - allowance[:, None], -np.inf)
    assert whole.envelope_pu[:57] == pytest.approx(low.max(axis=0))
    assert whole.envelope_outage[:57].tolist() == low.argmax(axis=0).tolist()


def test_two_evaluators_share_one_vectors_outages(evaluator):
    study = secured(oracle.matpower_path("case300"))
    with (
        Service("powerflow") as other,
        varflow.connect(powerflow=f"{evaluator.address},{other.address}") as client,
    ):
        for _ in range(3):  # Until the channel has found both.
            shared = client.contingencies(study)
        alone = client.contingencies(study, voltages=True)
        assert other.metric("varflow_calls_total", method="SweepOutages", code="OK") > 0
    assert [o.worst_violation_pu for o in shared.outages] == [
        o.worst_violation_pu for o in alone.outages
    ]
