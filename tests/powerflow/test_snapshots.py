"""A snapshot gives what a grid that said so would give, whatever the evaluator has seen before."""

import copy
import dataclasses

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import oracle, powsybl
from support.calls import dial
from support.grids import bus, case, gen, line, random_case
from support.processes import Service, run_cli, run_json
from support.tripping import device_names, tripped

import varflow
from varflow_api.codec import decode
from varflow_api.v1 import powerflow_pb2, powerflow_pb2_grpc


def new_powers(source, seed):
    """The case with other loads and generation, and those as arguments."""
    rng, changed = np.random.default_rng(seed), copy.deepcopy(source)
    changed["bus"][:, 2:4] *= rng.uniform(0.8, 1.1, (len(source["bus"]), 2))
    changed["gen"][:, 1] *= rng.uniform(0.8, 1.1, len(source["gen"]))
    p, q = changed["bus"][:, 2:4].T
    return changed, {"load_mw": p, "load_mvar": q, "generation_mw": changed["gen"][:, 1]}


def assert_same_state(found, expected):
    assert found.converged
    assert found.loss_mw == pytest.approx(expected.loss_mw, abs=1e-5)
    for table in "buses", "generators", "branches":
        for name in getattr(found, table).dtype.names:
            values = (getattr(each, table)[name] for each in (found, expected))
            np.testing.assert_allclose(*values, atol=1e-4, err_msg=name)
    assert {(v.kind, v.element, v.outage, str(v.limit)) for v in found.violations} == {
        (v.kind, v.element, v.outage, str(v.limit)) for v in expected.violations
    }


@given(st.integers(0, 10_000), st.integers(0, 3))
def test_it_is_pypowers_solution(client, seed, count):
    source, rng = random_case(seed), np.random.default_rng(seed)
    names = rng.choice(device_names(source), count, replace=False).tolist()
    changed, powers = new_powers(source, seed)
    after = tripped(changed, names)
    # An outage finds a new slack where a grid's file would not.
    assume(after and np.flatnonzero(after["bus"][:, 1] == 3).tolist() == [0])
    live = after["bus"][:, 1] != 4
    assume(live.sum() > 1)
    found = client.powerflow(source, out_of_service=names, **powers)
    expected = oracle.solve(after)
    assert found.buses["vm_pu"] == pytest.approx(expected["bus"][:, 7] * live, abs=1e-7)
    assert found.buses["va_deg"] == pytest.approx(expected["bus"][:, 8] * live, abs=1e-5)


OUT = [[], ["6-9"], ["generator:5", "2-6"], ["25-26", "shunt:10", "load:21"], ["bus:13"]]


@pytest.fixture(params=[(False, "single"), (True, "distributed")])
def keys(request):
    q_limits, slack = request.param
    security = {"outages": ["all", "generators", "shunts"]}
    return {"q_limits": q_limits, "slack": slack, "security": security}


def both(out, keys):
    """A study and a vector with a snapshot, and the same said by the grid."""
    source = oracle.matpower_case("case_ieee30")
    changed, powers = new_powers(source, 1)
    after = tripped(changed, out)
    study, whole = (varflow.load_study(each, **keys) for each in (source, after))
    vector = study.controls.present + np.linspace(-0.01, 0.01, len(study.controls))
    kept = [study.controls.names.index(name) for name in whole.controls.names]
    return (study, vector), powers | {"out_of_service": out}, (whole, vector[kept]), kept


@pytest.mark.parametrize("out", OUT)
def test_its_state_and_outages_are_those_of_the_whole_study(client, out, keys):
    arguments, snapshot, whole, _ = both(out, keys)
    expected = client.contingencies(*whole, voltages=True)
    for found in (
        client.powerflow(*arguments, **snapshot),
        voltages := client.contingencies(*arguments, voltages=True, diagnose=True, **snapshot),
    ):
        assert_same_state(found, expected)
        assert [(o.name, o.secure) for o in found.outages] == [
            (o.name, o.secure) for o in expected.outages
        ]
        for name in "worst_violation_pu", "lost_load_mw", "lost_generation_mw":
            own, theirs = ([getattr(o, name) for o in each.outages] for each in (found, expected))
            assert own == pytest.approx(theirs, abs=1e-5)
    np.testing.assert_allclose(voltages.outage_vm_pu, expected.outage_vm_pu, atol=1e-6)


@pytest.mark.parametrize("outage", [None, "2-4"])
@pytest.mark.parametrize("out", OUT[1:4])
def test_so_are_its_sensitivities_and_a_lost_control_has_none(client, out, keys, outage):
    arguments, snapshot, whole, kept = both(out, keys)
    wanted = {"buses": [30, 26], "branches": ["6-9", "1-2"], "outage": outage}
    found = client.sensitivities(*arguments, **wanted, **snapshot)
    expected = client.sensitivities(*whole, **wanted)
    assert found.control_names == tuple(arguments[0].controls.names)
    assert len(kept) < len(found.control_names)
    for name in "loss_mw", "vm_pu", "flow_mva":
        np.testing.assert_allclose(
            getattr(found, name)[..., kept], getattr(expected, name), atol=1e-4
        )
        assert not np.delete(getattr(found, name), kept, axis=-1).any()


@pytest.mark.parametrize("seed", range(3))
def test_a_device_that_is_out_leaves_the_state_that_its_outage_does(client, tmp_path, seed):
    """With regulation groups, ZIP loads and DC links."""
    (path := tmp_path / "grid.xiidm").write_text(powsybl.varying_grid(seed))
    study = varflow.load_study(
        path,
        q_limits=False,
        security={"outages": ["loads", "shunts", "dc-links"], "q_limits": False},
    )
    swept = client.contingencies(study, voltages=True)
    assert len(swept.outages) > 3
    for outage, vm_pu in zip(swept.outages, swept.outage_vm_pu, strict=True):
        found = client.powerflow(study, out_of_service=[outage.name])
        assert found.buses["vm_pu"] == pytest.approx(vm_pu, abs=1e-7)
        assert outage.name not in [each.name for each in found.outages]


def test_a_bank_that_is_out_takes_its_mvar_from_its_control(client):
    grid = varflow.load_study(case([bus(1, 3), bus(2, p=50, b=30)], [gen(1)], [line(1, 2)])).grid
    shunts = np.append(grid.shunts, grid.shunts)
    shunts["b_mvar"] = 10, 20
    study = varflow.load_study(dataclasses.replace(grid, shunts=shunts))
    found = client.powerflow(study, [1.0, 25.0], out_of_service=["shunt:2#1"])
    expected = oracle.solve(case([bus(1, 3), bus(2, p=50, b=15)], [gen(1)], [line(1, 2)]))
    assert found.buses["vm_pu"] == pytest.approx(expected["bus"][:, 7], abs=1e-8)


def test_a_result_is_the_same_to_the_bit_whatever_came_before(client):
    source = oracle.matpower_case("case118")
    study, (changed, powers) = varflow.load_study(source, q_limits=True), new_powers(source, 0)
    changed["branch"][[3, 7], 10] = 0  # A line and a transformer.

    def ask(client, order):
        calls = [
            lambda: client.powerflow(study, out_of_service=["3-5"], **powers),
            lambda: client.powerflow(study.replace(case=changed)),
            lambda: client.powerflow(study, out_of_service=["generator:10"]),
            lambda: client.contingencies(study, **powers),
            lambda: client.powerflow(study),
        ]
        found = {n: calls[n]() for n in order}
        return {n: (each.buses.tobytes(), repr(each.outages)) for n, each in found.items()}

    with Service("powerflow") as new, varflow.connect(powerflow=new.address) as other:
        assert ask(other, [1, 3, 0, 4, 2]) == ask(client, [4, 2, 0, 3, 1, 0])


@pytest.mark.parametrize(
    ("table", "place", "value"),
    [
        ("branch", (0, 10), 0),
        ("branch", (10, 10), 0),
        ("branch", (10, 8), 1.2),
        ("branch", (33, 10), 0),
        ("gen", (2, 7), 0),
        ("gen", (2, 5), 1.0),
        ("bus", (9, 5), 5),
        ("bus", (1, 11), 1.2),
        ("bus", (3, 2), 50),
    ],
)
def test_a_new_study_reuses_only_what_has_not_changed(table, place, value):
    def described(study):
        controls = study.controls
        return study.export(), study.assumptions, controls.names, controls.present.tolist()

    source = oracle.matpower_case("case_ieee30")
    changed = copy.deepcopy(source)
    changed[table][place] = value
    reusing = described(varflow.load_study(source).replace(case=changed))
    for other in "ieee14", "ieee57":  # Which leave nothing of those to reuse.
        varflow.load_study(other).export()
    assert reusing == described(varflow.load_study(changed))


def test_new_loads_and_a_line_out_reuse_the_controls():
    source = oracle.matpower_case("case_ieee30")
    changed = new_powers(source, 0)[0]
    changed["branch"][0, 10] = 0
    study = varflow.load_study(source)
    assert study.replace(case=changed).controls is study.controls


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"load_mw": [1, 2]}, r"load_mw: has shape \(2,\), not \(14,\): one for each bus"),
        ({"load_mvar": []}, r"load_mvar: has shape \(0,\)"),
        ({"generation_mw": [1, 2, np.nan, 4, 5]}, r"generation_mw\[2\]: is nan"),
        ({"load_mw": "much"}, "load_mw: must be real numbers"),
        ({"out_of_service": ["6-99"]}, "out_of_service: no branch joins buses 6 and 99"),
        ({"out_of_service": [5]}, "out_of_service: must be given by name"),
        (
            {"out_of_service": [f"generator:{n}" for n in (1, 2, 3, 6, 8)]},
            "out_of_service: no slack",
        ),
    ],
)
def test_bad_input_is_refused_by_name(client, arguments, message):
    for call in client.powerflow, client.contingencies, client.sensitivities:
        with pytest.raises(varflow.InputError, match=message):
            call("ieee14", **arguments)


def test_no_solution_is_a_result_and_so_is_no_outage(client):
    study = varflow.load_study("ieee14", security={"outages": ["1-2"]})
    assert client.contingencies(study, out_of_service="1-2").outages == ()
    found = client.powerflow(study, load_mw=np.full(14, 500.0))
    assert not found.converged
    assert 0 < found.failure.solvable_share < 1


def test_over_grpc_a_solution_comes_by_row_unless_columns_are_asked_for(client, evaluator):
    study = varflow.load_study("ieee14")
    with dial(evaluator.address) as channel:
        stub = powerflow_pb2_grpc.PowerFlowServiceStub(channel)
        known = stub.PrepareStudy(powerflow_pb2.PrepareStudyRequest(study=study.export()))
        request = {
            "reference": {"study_id": known.study_id},
            "snapshot": {"out_of_service": ["4-5"]},
        }
        rows, columns = (
            stub.Solve(powerflow_pb2.SolveRequest(by_column=each, **request))
            for each in (False, True)
        )
    assert (rows.HasField("columns"), len(columns.solution.buses)) == (False, 0)
    assert list(columns.columns.buses.vm_pu) == [each.vm_pu for each in rows.solution.buses]
    assert_same_state(
        decode(rows.solution, varflow.Solution), client.powerflow(study, out_of_service=["4-5"])
    )


def test_an_evaluator_that_passes_over_a_snapshot_is_noticed(client, monkeypatch):
    evaluators = client._services.evaluators()

    def as_an_earlier_release(method, study, request, call=evaluators.call):
        request.ClearField("snapshot")
        request.ClearField("by_column")
        return call(method, study, request)

    monkeypatch.setattr(evaluators, "call", as_an_earlier_release)
    assert len(client.powerflow("ieee14").buses) == 14
    with pytest.raises(varflow.ServiceError, match="earlier release"):
        client.powerflow("ieee14", out_of_service=["4-5"])


def test_the_commands_take_devices_out_of_service(evaluator, tmp_path):
    flags = "--server", evaluator.address, "--out-of-service", "4-5, generator:6"
    found = run_json("powerflow", "ieee14", *flags, "--save-result", tmp_path / "out.json")
    grid = varflow.load_result(tmp_path / "out.json").study.grid
    assert grid.branches["out_of_service"].sum() == grid.generators["out_of_service"].sum() == 1
    expected = oracle.solve(tripped(oracle.matpower_case("case14"), ["4-5", "generator:6"]))
    assert found["loss_mw"] == pytest.approx(oracle.loss_mw(expected), abs=1e-6)
    assert len(run_json("contingencies", "ieee14", *flags, status=3)["outages"]) == 19
    refused = run_cli("powerflow", "ieee14", *flags[:3], "4-55", status=2)
    assert "--out-of-service: no branch joins buses 4 and 55" in refused.stderr
