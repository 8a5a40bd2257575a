"""Sets of devices that trip together, against PYPOWER and Open Load Flow."""

import dataclasses
from pathlib import Path

import numpy as np
import pypowsybl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from support import oracle, powsybl
from support.grids import bus, case, gen, line, random_case
from support.tripping import device_names, tripped

import varflow
from powerflow_service.splitting import Splitter
from varflow_model import devices

DATA = Path(__file__).parent / "data"


def with_sets(source, sets, **security):
    blocks = [{"name": f"set {n}", "trip": list(each)} for n, each in enumerate(sets)]
    return varflow.load_study(source, security={"contingencies": blocks, **security})


def random_sets(names, seed, count):
    rng = np.random.default_rng(seed)
    return [rng.choice(names, rng.integers(1, 5), replace=False).tolist() for _ in range(count)]


# The figures are Open Load Flow's, from pypowsybl 1.17.1.
@pytest.mark.parametrize(
    ("name", "outage", "vm_pu"),
    [
        ("dc_rectifier_cut_off", "L15", [1.026667, 1.007826, 0.966278, 0.951098]),
        ("dc_converter_outage", "C1", [1.026667, 1.007261, 0.964995, 0.949745]),
        ("dc_converter_outage", "C2", [1.026667, 1.007261, 0.964995, 0.949745]),
        ("dc_converter_outage", "DC", [1.026667, 1.007261, 0.964995, 0.949745]),
        ("three_winding_outage", "T3W", [1.026667, 1.017778, 0.980306, 0.960439, 0.912990]),
    ],
)
def test_whole_links_and_transformers_trip(client, name, outage, vm_pu):
    study = varflow.load_study(DATA / f"{name}.xiidm", security={"outages": [outage]})
    found = client.contingencies(study, voltages=True)
    assert found.outage_vm_pu[0, : len(vm_pu)] == pytest.approx(vm_pu, abs=1e-5)
    assert not found.outages[0].secure


@pytest.mark.parametrize(
    ("name", "loss_mw", "vm_pu"),
    [
        ("dc_rectifier_on_dead_bus", 12.336658, [1.026667, 1.017778, 0.972428, 0.957584]),
        ("dc_one_end_open", 2.659722, [1.026667, 1.017778, 0.983333, 0.969076]),
        # With the judge's second slack at the area's generator. Left to itself it takes the load
        # bus, where 3.6 MW then vanish, and gives 3.318566 MW and 0.995792 p.u.
        ("dc_second_area", 3.293969, [1.026667, 1.017778, 0.996132, 1.013333, 0.981420, 0.967061]),
    ],
)
def test_a_link_carries_power_only_between_energised_ends(client, name, loss_mw, vm_pu):
    found = client.powerflow(DATA / f"{name}.xiidm", q_limits=False)
    assert found.loss_mw == pytest.approx(loss_mw, abs=1e-4)
    assert found.buses["vm_pu"][: len(vm_pu)] == pytest.approx(vm_pu, abs=1e-5)
    assert any("DC link" in warning for warning in found.warnings)


def test_all_takes_a_transformer_whole_and_a_winding_can_still_be_named():
    study = varflow.load_study(DATA / "three_winding_outage.xiidm", security={"outages": "all"})
    opened = {each.id: len(each.trip.branches) for each in study._resolved.outages}
    assert (opened["T3W"], sum(opened.values())) == (3, len(study.grid.branches))
    (winding,) = study.replace(security={"outages": ["T3W winding 2"]})._resolved.outages
    assert len(winding.trip.branches) == 1


def test_each_word_lists_every_device_of_its_kind():
    def listed(word):
        return varflow.load_study(DATA / "dc_second_area.xiidm", security={"outages": word}).outages

    assert listed("generators") == ["generator:1", "generator:2#1", "generator:4"]
    assert listed("dc-links") == ["dc:DC"]
    assert listed("loads") == ["load:3", "load:5", "load:6"]
    kinds = "all", "generators", "loads", "dc-links", "buses"
    assert listed("everything") == [name for kind in kinds for name in listed(kind)]


def _linked(*stations, lines, buses, gens):
    grid = varflow.load_study(case(buses, gens, lines)).grid
    columns = dict(zip(("bus", "p_mw", "q_mvar"), zip(*stations, strict=True), strict=True))
    converters = devices.GENERATOR.new(2, fixed_q=True, dc_link="link", **columns)
    return dataclasses.replace(grid, generators=np.append(grid.generators, converters))


@pytest.mark.parametrize("line_commutated", [False, True])
def test_the_far_end_of_a_stopped_link_keeps_its_mvar_unless_it_is_line_commutated(
    client, line_commutated
):
    buses, lines = [bus(1, 3), bus(2, p=50, q=10), bus(3)], [line(1, 2), line(1, 3)]
    grid = _linked((3, -40, -9), (2, 39, -15), lines=lines, buses=buses, gens=[gen(1)])
    grid.generators["line_commutated"] = line_commutated
    found = client.contingencies(with_sets(grid, [["1-3"]]), voltages=True)
    left = case([buses[0], bus(2, p=50, q=10 if line_commutated else 25)], [gen(1)], lines[:1])
    assert found.outage_vm_pu[0, :2] == pytest.approx(oracle.solve(left)["bus"][:, 7], abs=1e-7)


def test_a_part_that_only_a_link_joins_after_the_outage_gets_its_own_slack(client):
    buses = [bus(1, 3), bus(2, p=20), bus(3, p=10), bus(4, 2), bus(5, p=60, q=20)]
    gens, lines = [gen(1), gen(4, 10, 1.02)], [line(1, 2), line(2, 3), line(3, 5), line(4, 5)]
    grid = _linked((2, -40, 0), (5, 39, 5), lines=lines, buses=buses, gens=gens)
    found = client.contingencies(with_sets(grid, [["3-5"], ["3-5", "dc:link"]]), voltages=True)
    area = oracle.solve(case([bus(4, 3), bus(5, p=21, q=15)], gens[1:], lines[3:]))
    assert found.outage_vm_pu[0, 3:] == pytest.approx(area["bus"][:, 7], abs=1e-7)
    assert [each.lost_load_mw for each in found.outages] == [0, 60]


@given(st.integers(0, 10**6))
def test_the_parts_of_a_split_are_those_of_a_search(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 14))
    ends = np.array([rng.choice(size, 2, replace=False) for _ in range(size + 2)]).T
    opened = np.sort(rng.choice(size + 2, rng.integers(1, 5), replace=False))
    splitter = Splitter(size, *ends, most_opened=4)
    label = splitter.island.copy()
    parts = [part for parts in splitter.parts(opened.tolist()).values() for part in parts]
    for number, part in enumerate(parts, size):
        for begin, end in part:
            label[splitter.tree[begin:end]] = number
    left = np.delete(ends, opened, axis=1)
    links = coo_array((np.ones(left.shape[1]), tuple(left)), shape=(size, size))
    searched = connected_components(links, directed=False)[1]
    assert ((label[:, None] == label) == (searched[:, None] == searched)).all()


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_random_sets_match_pypower(client, seed):
    grid = random_case(seed)
    sets = random_sets(device_names(grid), seed, 12)
    study = with_sets(grid, sets, q_limits=False)
    vector = (oracle.random_vectors(study, 1, seed)[0] + 3 * study.controls.present) / 4
    grid = oracle.with_settings(grid, study.controls.names, vector)
    found = client.contingencies(study, vector, voltages=True)
    for outage, vm_pu in zip(found.outages, found.outage_vm_pu, strict=True):
        names = sets[int(outage.name.split()[1])]
        if (left := tripped(grid, names)) is None:
            assert (outage.secure, outage.lost_load_mw) == (
                False,
                pytest.approx(grid["bus"][:, 2].sum()),
            )
            continue
        live = left["bus"][:, 1] != 4
        served_mw = left["bus"][live, 2].sum()
        assert outage.lost_load_mw == pytest.approx(grid["bus"][:, 2].sum() - served_mw, abs=1e-9)
        assert vm_pu == pytest.approx(_each_part_solved(left), abs=1e-7), names


def _each_part_solved(grid):
    """PYPOWER cannot solve a part that is one bus."""
    closed = grid["branch"][grid["branch"][:, 10] > 0, :2]
    live, alone = grid["bus"][:, 1] != 4, ~np.isin(grid["bus"][:, 0], closed)
    setpoints = dict(grid["gen"][grid["gen"][:, 7] > 0][:, [0, 5]])
    grid["bus"][alone, 1] = 4
    vm_pu = oracle.solve(grid)["bus"][:, 7] if (live & ~alone).any() else np.zeros(len(live))
    vm_pu[alone] = [setpoints.get(number, 0) for number in grid["bus"][alone, 0]]
    return vm_pu * live


@pytest.mark.parametrize("seed", range(3))
def test_random_sets_match_open_load_flows_security_analysis(client, tmp_path, seed):
    (path := tmp_path / "grid.xiidm").write_text(powsybl.random_grid(seed))
    ids = [f"L{n}{(n + 1) % 6}" for n in range(1, 5)] + ["L03", "T G1", "T G2", "T D", "T3", "DC"]
    ids += ["unit G1", "unit G2", "unit G3", "load N1", "load N4", "load D", "bank", "tie"]
    sets = [*random_sets(ids, seed, 25), ["T D", "T3"], ["L12", "L23", "T G2"]]
    study = with_sets(path, sets, q_limits=False).replace(q_limits=False)
    found = client.contingencies(study, voltages=True)
    judged = powsybl.security_analysis(path, {f"set {n}": each for n, each in enumerate(sets)})
    compared = 0
    for outage, vm_pu in zip(found.outages, found.outage_vm_pu, strict=True):
        # A unit that is parted from the bus that it held keeps its Q here, and gives none there.
        if (theirs := judged.get(outage.name)) and ("N2" in theirs or "G2" not in theirs):
            ours = dict(zip(study.grid.buses["id"], vm_pu.tolist(), strict=True))
            names = sets[int(outage.name.split()[1])]
            assert {n: v for n, v in ours.items() if n and v} == pytest.approx(theirs, abs=1e-6), (
                names
            )
            compared += 1
    assert compared > 20
    assert sum(each.lost_load_mw > 0 for each in found.outages) > 3


@pytest.mark.parametrize("slack", ["single", "distributed"])
def test_a_set_gives_the_same_bits_in_any_batch(client, slack):
    sets = random_sets(device_names(oracle.matpower_case("ieee30")), 1, 21)
    study = with_sets("ieee30", sets, voltage=[0.99, 1.01]).replace(slack=slack)
    vectors = (oracle.random_vectors(study, 3) + 3 * study.controls.present) / 4
    buses = study.grid.buses["number"]
    whole = client.evaluate(study, vectors, details=True, outage_buses=buses).details.outage_vm_pu
    for n, name in enumerate(study.outages):
        alone = client.evaluate(
            study, vectors[n % 3], details=True, outages=[name], outage_buses=buses
        )
        assert np.array_equal(
            alone.details.outage_vm_pu[0], whole.reshape(3, -1, 30)[n % 3, n], True
        )


@pytest.mark.parametrize("slack", ["single", "distributed"])
def test_a_set_equals_the_grid_without_those_devices(client, tmp_path, slack):
    """With Q limits, ZIP loads, and a row's own loads and generation."""
    (path := tmp_path / "grid.xiidm").write_text(powsybl.random_grid(4))
    trip = {"loads": "load N4", "generators": "unit G2", "branches": "L03"}
    study = with_sets(path, [trip.values()]).replace(q_limits=True, slack=slack)
    tables = {name: getattr(study.grid, name).copy() for name in trip}
    for name, own in trip.items():
        tables[name]["out_of_service"] |= tables[name]["id"] == own
    without = varflow.load_study(
        dataclasses.replace(study.grid, **tables), q_limits=True, slack=slack
    )
    scales = {"load_scale": [0.8], "generation_scale": [0.9], "details": True}
    after = client.evaluate(study, outage_buses=study.grid.buses["number"], **scales)
    assert after.details.outage_vm_pu == pytest.approx(
        client.evaluate(without, **scales).details.vm_pu, abs=1e-7
    )


def test_one_of_a_buss_loads_or_shunts_trips_alone(client):
    grid = varflow.load_study(case([bus(1, 3), bus(2)], [gen(1)], [line(1, 2)])).grid
    loads = devices.LOAD.new(2, bus=2, p_mw=[30, 20], q_mvar=[9, 4])
    shunts = devices.SHUNT.new(2, bus=2, b_mvar=[10, -4], id=["bank", "reactor"])
    grid = dataclasses.replace(grid, loads=loads, shunts=shunts)
    study = with_sets(grid, [["load:2#2", "reactor"], ["bank"], ["shunt:2"]])
    study = study.replace(controls={"shunts": {"buses": ["bank"], "range_mvar": [0, 30]}})
    vector = study.controls.present + 15 * np.char.startswith(study.controls.names, "shunt")
    found = client.contingencies(study, vector, voltages=True)
    for vm_pu, left in zip(
        found.outage_vm_pu, ((30, 9, 25), (50, 13, -4), (50, 13, 0)), strict=True
    ):
        expected = case([bus(1, 3), bus(2, 1, *left[:2], b=left[2])], [gen(1)], [line(1, 2)])
        assert vm_pu == pytest.approx(oracle.solve(expected)["bus"][:, 7], abs=1e-7)


def test_a_busbar_section_trips_by_its_id_and_says_if_it_is_merged(client):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    sections = ["S1VL1_BBS", "S1VL2_BBS2"]
    found = client.contingencies(varflow.load_study(network, security={"outages": sections}))
    alone, merged = found.outages
    assert (alone.name, alone.lost_load_mw, alone.approximated) == ("S1VL1_BBS", 80, "")
    assert "merge it with S1VL2_BBS1, so all of bus 2 trips" in merged.approximated
    assert any("approximated: S1VL2_BBS2" in warning for warning in found.warnings)


def test_a_study_can_make_lost_load_a_violation(client):
    grid = case([bus(1, 3), bus(2, p=30), bus(3, p=8)], [gen(1)], [line(1, 2), line(2, 3)])
    study = varflow.load_study(grid, security={"outages": "all"})
    assert client.contingencies(study).feasible
    study = study.replace(security={"max_lost_load_mw": 10})
    found = client.contingencies(study)
    assert [(o.lost_load_mw, o.lost_load_limit_mw) for o in found.outages] == [(38, 10), (8, None)]
    assert not found.feasible
    assert [each.secure for each in found.outages] == [False, True]
    assert not client.evaluate(study).feasible[0]
    assert not client.optimize(study).feasible


def test_a_collapse_is_told_by_applying_the_outage_gradually(client):
    """A lossless line carries at most V^2 / 2X to a load with no reactive part."""
    lines = [line(1, 2, r=0, x=0.2), line(1, 2, r=0, x=0.5)]
    study = varflow.load_study(case([bus(1, 3), bus(2, p=200)], [gen(1)], lines))
    first, second = client.contingencies(study, diagnose=True).outages
    # That is 2 p.u. while 2 of the first line's 5 p.u. of admittance are left.
    assert first.solvable_share == pytest.approx(0.6, abs=0.01)
    assert second.solvable_share is None
    assert client.contingencies(study).outages[0].solvable_share is None


def test_a_numerical_failure_is_told_from_a_collapse(client):
    """Newton's method fails from the base case, but PYPOWER finds a solution from a flat start."""
    lines = [line(1, 2, r=0, x=0.01, shift=80), line(1, 2, r=0, x=0.5, shift=-60)]
    grid = case([bus(1, 3), bus(2, p=10)], [gen(1)], lines)
    grid["bus"][1, 8] = -80
    outage = client.contingencies(varflow.load_study(grid), diagnose=True).outages[0]
    assert (outage.status, outage.solvable_share) != (varflow.RowStatus.CONVERGED, None)
    assert outage.solvable_share == 1


@pytest.mark.parametrize(
    ("security", "message"),
    [
        ({"contingencies": {"name": "a", "trip": ["1-9"]}}, r"contingencies\[1\]: no branch joins"),
        ({"contingencies": {"name": "a", "trip": ["load:1"]}}, "bus 1 has 0 loads"),
        ({"contingencies": {"name": "a", "trip": ["bus:99"]}}, "the grid has no bus '99'"),
        ({"contingencies": {"name": "a", "trip": []}}, "trip: is empty"),
        ({"contingencies": {"name": "a", "trip": ["1-2"] * 201}}, "the limit is 200"),
        ({"outages": "all", "contingencies": {"name": "1-2", "trip": ["2-3"]}}, "also named '1-2'"),
        ({"outages": "all", "max_lost_load_mw": -1}, "must be finite and 0 or more"),
    ],
)
def test_a_wrong_contingency_is_refused(security, message):
    with pytest.raises(varflow.InputError, match=message):
        varflow.load_study("ieee14", security=security)
