"""A batch under some of its study's outages, with chosen elements reported after each."""

import dataclasses

import numpy as np
import pytest
from support import oracle, powsybl

import varflow
from varflow_api.codec import write_matrix
from varflow_api.v1.powerflow_pb2 import EvaluateRequest
from varflow_model.limits import Range, Security
from varflow_runtime.splitting import split_subset_rows
from varflow_runtime.study_handle import StudyHandle


@pytest.fixture
def evaluators(client):
    return client._services.evaluators()


@pytest.fixture(params=["ieee118", "equipped"])
def study(request, tmp_path):
    (path := tmp_path / "grid.xiidm").write_text(powsybl.random_grid(4))
    study = varflow.load_study(path if request.param == "equipped" else request.param)
    return study.replace(security=Security("all", Range(0.99, 1.02), rating_scale=0.3))


def secured(**keys):
    return varflow.load_study("ieee30", security={"outages": "all"}, **keys)


def vectors_of(study, count):
    return 0.7 * study.controls.present + 0.3 * oracle.random_vectors(study, count)


@pytest.mark.parametrize("near", [False, True])
@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("rows", [1, 5, 11])
def test_a_subset_gives_the_same_bits_as_the_whole(evaluators, study, rows, q_limits, near):
    vectors, chosen = vectors_of(study, 11), np.array([7, 0, 9, 3])
    buses, branches = np.array([5, 1, 5]), np.array([8, 0, 2, 7])
    fields = {"q_limits": q_limits, "near": vectors[0] if near else ()}
    whole = evaluators.evaluate(
        StudyHandle(study._message),
        vectors,
        True,
        outage_buses=np.arange(len(study.grid.buses)),
        outage_branches=np.arange(len(study.grid.branches)),
        **fields,
    )
    handle = StudyHandle(study._message, skip_outages=True)
    elements = {"outage_buses": buses, "outage_branches": branches}
    some = evaluators.evaluate(handle, vectors[:rows], True, outages=chosen, **elements, **fields)

    each = whole.details.outage_violation_pu[:rows, chosen]
    assert each.any()
    np.testing.assert_array_equal(some.loss_mw, whole.loss_mw[:rows])
    np.testing.assert_array_equal(some.details.outage_violation_pu, each)
    np.testing.assert_array_equal(some.outage_violation_pu, each.max(axis=1))
    worst = np.where(each.max(axis=1) > 0, chosen[each.argmax(axis=1)], -1)
    np.testing.assert_array_equal(some.worst_outage, worst)
    for name, columns in ("outage_vm_pu", buses), ("outage_flow_mva", branches):
        expected = getattr(whole.details, name).reshape(11, len(study.outages), -1)
        expected = expected[:rows, chosen][:, :, columns].reshape(rows, -1)
        np.testing.assert_array_equal(getattr(some.details, name), expected)


def test_the_elements_are_those_that_the_sweep_judges(evaluators, study):
    handle, vector, grid = StudyHandle(study._message), vectors_of(study, 1), study.grid
    every = {"outage_buses": range(len(grid.buses)), "outage_branches": range(len(grid.branches))}
    details = evaluators.evaluate(handle, vector, True, **every).details
    sweep = evaluators.sweep(handle, vector[0], np.arange(len(study.outages)))
    solved = sweep.status == varflow.RowStatus.CONVERGED
    flows = details.outage_flow_mva.reshape(len(solved), -1)
    rating = study._resolved.emergency_bounds["branch_flow"].upper
    overload = (flows - rating).max(axis=1).clip(min=0) / grid.base_mva
    assert overload[solved] == pytest.approx(sweep.overload_pu[solved], abs=1e-9)
    assert not flows.diagonal()[solved].any()
    assert np.isnan(flows[~solved]).all()
    vm_pu = evaluators.solve(handle, vector[0], outage_voltages=True).outage_vm_pu
    reported = details.outage_vm_pu.reshape(vm_pu.shape)
    np.testing.assert_array_equal(reported, np.where(vm_pu == 0, np.nan, vm_pu))


def test_the_totals_are_those_of_a_study_with_only_those_outages(client):
    study, names = secured(), ["28-27", "1-2", "25-26"]
    vectors = vectors_of(study, 3)
    some = client.evaluate(study, vectors, outages=names)
    alone = client.evaluate(study.replace(security={"outages": names}), vectors)
    np.testing.assert_equal(
        vars(some), vars(dataclasses.replace(alone, worst_outage=some.worst_outage))
    )
    assert [study.outages[n] for n in some.worst_outage] == [names[n] for n in alone.worst_outage]
    assert client.evaluate(study, vectors, outages=[]).outage_violation_pu is None


def test_what_is_cut_off_or_unsolved_is_marked(client):
    study = secured()
    vectors = [study.controls.present, 0 * study.controls.present]
    elements = {"outage_buses": [26, 30], "outage_branches": ["25-26", "1-2"]}
    found = client.evaluate(study, vectors, details=True, outages=["25-26"], **elements).details
    assert np.isnan(found.outage_vm_pu).tolist() == [[True, False], [True, True]]
    assert found.outage_flow_mva[0, 0] == 0 < found.outage_flow_mva[0, 1]
    assert np.isnan(found.outage_flow_mva[1]).all()


def test_only_what_is_asked_for_is_given(client):
    study, elements = secured(), {"outage_buses": [30], "outage_branches": ["1-2"]}
    plain = client.evaluate(study, details=True, outages=["6-9"]).details
    assert plain.outage_vm_pu is plain.outage_flow_mva is None
    named = client.evaluate(study, details=["outage_vm_pu"], **elements).details
    assert named.outage_vm_pu.shape == (1, 41)
    assert named.outage_flow_mva is None
    assert named.vm_pu.shape == (1, 0)
    none = client.evaluate(study, np.empty((0, len(study.controls))), details=True, **elements)
    assert none.details.outage_flow_mva.shape == (0, 41)


def test_chunks_are_sized_by_what_is_reported(evaluators):
    study = secured()
    request = EvaluateRequest(details=True, outages=[1, 2], outage_buses=[0] * 5000)
    request.reference.study.CopyFrom(study._message)
    write_matrix(request.vectors, vectors_of(study, 100))
    chunks = evaluators._evaluate(StudyHandle(study._message), request, 100, 2)
    assert sum(map(len, chunks)) == 100
    assert max(chunk.details.outage_vm_pu.nbytes for chunk in chunks) < 3 << 20


def test_a_subset_does_not_change_the_time_expected_of_a_whole_row(evaluators):
    study = secured()
    handle = StudyHandle(study._message)
    row_s, flow_s = handle.row_s, handle.flow_s
    for _ in range(2):
        evaluators.evaluate(handle, vectors_of(study, 2000), outages=[3])
    assert handle.row_s == row_s
    assert handle.flow_s != flow_s
    assert split_subset_rows(4, 19, 2, 0.01, evaluators=4) == [slice(0, 4)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outages": [41]}, "outages: must be different indexes of the study's 41 outages"),
        ({"outages": [1, 1]}, "outages: must be different"),
        ({"outages": [-1]}, "outages: -1 is not an index"),
        ({"outage_buses": [30]}, "outage_buses: 30 is not an index of the grid's 30 buses"),
        ({"outage_branches": [41]}, "outage_branches: 41 is not an index"),
        ({"outage_buses": np.zeros(130_000, int)}, "the limit is 5,000,000"),
    ],
)
def test_bad_indexes_are_refused(evaluators, arguments, message):
    study = secured()
    with pytest.raises(varflow.InputError, match=message):
        evaluators.evaluate(StudyHandle(study._message), vectors_of(study, 1), True, **arguments)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["generator:2"], "not among"),
        (["1-2", "2-1"], "twice"),
        (["1-30"], "no branch"),
        ([4], "by name"),
    ],
)
def test_bad_names_are_refused(client, names, message):
    with pytest.raises(varflow.InputError, match=f"outages: .*{message}"):
        client.evaluate(secured(), outages=names)
