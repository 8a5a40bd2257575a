"""The evaluator as a caller with only the generated stubs sees it."""

import grpc
import numpy as np
import pytest
from google.rpc import error_details_pb2
from grpc_status import rpc_status
from support import oracle

import varflow
from powerflow_service.cache import StudyCache
from powerflow_service.workers import Workers
from varflow_api.v1 import grid_pb2, matrix_pb2, powerflow_pb2_grpc, solution_pb2, study_pb2
from varflow_api.v1 import powerflow_pb2 as pb


@pytest.fixture(scope="module")
def stub(evaluator):
    with grpc.insecure_channel(evaluator.address) as channel:  # With gRPC's own 4 MB limit.
        yield powerflow_pb2_grpc.PowerFlowServiceStub(channel)


def two_buses():
    return study_pb2.Study(
        grid=grid_pb2.Grid(
            base_mva=100,
            buses=[
                grid_pb2.Bus(number=700, type=grid_pb2.BUS_TYPE_SLACK),
                grid_pb2.Bus(number=30, load_mw=50),
            ],
            generators=[grid_pb2.Generator(bus=700, vm_setpoint_pu=1.0)],
            branches=[grid_pb2.Branch(from_bus=700, to_bus=30, r_pu=0.1)],
        ),
        controls=[study_pb2.Control(voltage_bus=700, lower=0.9, upper=1.1)],
    )


def request(study, values, columns=1):
    vectors = matrix_pb2.Matrix(rows=len(values) // columns, columns=columns, values=values)
    return pb.EvaluateRequest(reference=pb.StudyReference(study=study), vectors=vectors)


def refusal(call):
    with pytest.raises(grpc.RpcError) as raised:
        list(call())
    info, bad = error_details_pb2.ErrorInfo(), error_details_pb2.BadRequest()
    for detail in rpc_status.from_call(raised.value).details:
        detail.Unpack(info)
        detail.Unpack(bad)
    return raised.value.code(), info.reason, [v.field for v in bad.field_violations]


def test_plain_lists_in_and_out_match_ohms_law(stub):
    (response,) = stub.Evaluate(request(two_buses(), [1.0, 1.1, 0.2]))
    source = np.array([1.0, 1.1])
    far = (source + np.sqrt(source**2 - 4 * 0.1 * 0.5)) / 2
    assert response.batch.loss_mw[:2] == pytest.approx(100 * (source - far) ** 2 / 0.1)
    assert response.batch.feasible == [True, True, False]
    assert response.batch.status[2] == solution_pb2.ROW_STATUS_DIVERGED


def test_a_study_is_named_by_its_content(stub):
    first = stub.PrepareStudy(pb.PrepareStudyRequest(study=two_buses()))
    assert (first.control_names, first.present) == (["voltage:700"], [1.0])
    assert stub.PrepareStudy(pb.PrepareStudyRequest(study=two_buses())).study_id == first.study_id
    other = two_buses()
    other.load_scale = 2
    assert stub.PrepareStudy(pb.PrepareStudyRequest(study=other)).study_id != first.study_id
    solved = stub.Solve(pb.SolveRequest(reference=pb.StudyReference(study_id=first.study_id)))
    assert [bus.bus for bus in solved.solution.buses] == [700, 30]


def test_an_unknown_study_id_asks_for_the_study(stub):
    unknown = pb.EvaluateRequest(reference=pb.StudyReference(study_id="0" * 64))
    expected = grpc.StatusCode.NOT_FOUND, "STUDY_NOT_CACHED", []
    assert refusal(lambda: stub.Evaluate(unknown)) == expected


@pytest.mark.parametrize(
    ("spoil", "field"),
    [
        (lambda r, s: r.vectors.values.append(1), "vectors.values"),
        (lambda r, s: r.vectors.MergeFrom(matrix_pb2.Matrix(rows=1, columns=2)), "vectors"),
        (lambda r, s: r.vectors.values.__setitem__(1, np.nan), "vectors[1]"),
        (lambda r, s: setattr(r.vectors, "rows", 2**32 - 1), "vectors.rows"),
        (lambda r, s: r.ClearField("reference"), "reference"),
        (lambda r, s: s.ClearField("grid"), ".grid"),
        (lambda r, s: setattr(s.grid, "base_mva", 0), ".grid.base_mva"),
        (lambda r, s: setattr(s.grid.buses[0], "type", 1), ".grid.buses"),
        (lambda r, s: setattr(s.grid.buses[1], "load_mw", np.inf), ".grid.buses[1].load_mw"),
        (lambda r, s: setattr(s.grid.branches[0], "to_bus", 9), ".grid.branches[0].to_bus"),
        (lambda r, s: setattr(s.grid.branches[0], "r_pu", 0), ".grid.branches[0].x_pu"),
        (lambda r, s: setattr(s.controls[0], "voltage_bus", 30), ".controls[0].voltage_bus"),
        (lambda r, s: setattr(s.controls[0], "tap_branch", "1-2"), ".controls[0].tap_branch"),
        (lambda r, s: setattr(s.controls[0], "lower", 1.2), ".controls[0].lower"),
        (lambda r, s: setattr(s.limits, "generator_q", 9), ".limits.generator_q"),
        (lambda r, s: setattr(s.limits.load_voltage, "lower", 1), ".limits.load_voltage"),
        (lambda r, s: setattr(s.objective, "loss", -1), ".objective.loss"),
    ],
)
def test_bad_input_names_its_field_and_the_service_goes_on(stub, spoil, field):
    bad = request(two_buses(), [1.0, 1.05])
    spoil(bad, bad.reference.study)
    path = "reference.study" + field if field.startswith(".") else field
    expected = grpc.StatusCode.INVALID_ARGUMENT, "INVALID_INPUT", [path]
    assert refusal(lambda: stub.Evaluate(bad)) == expected
    assert all(next(stub.Evaluate(request(two_buses(), [1.0]))).batch.converged)


def test_thousands_of_faults_still_fit_in_a_status(stub):
    study = two_buses()
    study.controls.extend([study_pb2.Control(tap_branch="\u00e9" * 5000)] * 3000)
    code, _, fields = refusal(lambda: stub.Evaluate(request(study, [1.0])))
    assert (code, len(fields)) == (grpc.StatusCode.INVALID_ARGUMENT, 9)


@pytest.mark.parametrize(("rows", "details"), [(80_000, False), (4_000, True)])
def test_large_answers_come_in_chunks_under_4_mb(stub, client, rows, details):
    study = varflow.load_study("ieee30")
    vectors = oracle.random_vectors(study, rows)
    large = request(study.export(), vectors.ravel().tolist(), len(study.controls))
    large.details = details
    chunks = list(stub.Evaluate(large))
    assert sum(chunk.ByteSize() for chunk in chunks) > 4 << 20
    sizes = [len(chunk.batch.loss_mw) for chunk in chunks]
    assert [chunk.first_row for chunk in chunks] == np.cumsum([0, *sizes[:-1]]).tolist()
    losses = [loss for chunk in chunks for loss in chunk.batch.loss_mw]
    assert losses == client.evaluate(study, vectors, details=details).loss_mw.tolist()


def test_rows_and_calls_are_counted(stub, evaluator):
    def counts():
        return np.array(
            [
                evaluator.metric("varflow_rows_solved_total"),
                evaluator.metric("varflow_rows_failed_total"),
                evaluator.metric("varflow_calls_total", method="Solve", code="OK"),
                evaluator.metric("varflow_call_duration_seconds_count", method="Solve"),
            ]
        )

    before = counts()
    list(stub.Evaluate(request(two_buses(), [1.0, 1.1, 0.2])))
    stub.Solve(pb.SolveRequest(reference=pb.StudyReference(study=two_buses())))
    assert (counts() - before).tolist() == [3, 1, 1, 1]


def test_the_cache_drops_the_study_used_longest_ago():
    def prepare(cache, load_scale):
        study = two_buses()
        study.load_scale = load_scale
        return cache.prepare(study, "study")[0]

    prepare(sizing := StudyCache(Workers(1), 0), 1)
    cache = StudyCache(Workers(1), 2 * sizing.bytes)
    first, second = prepare(cache, 1), prepare(cache, 2)
    cache.get(first)
    prepare(cache, 3)
    assert cache.bytes == 2 * sizing.bytes
    cache.get(first)
    with pytest.raises(varflow.ServiceError, match="does not have that study"):
        cache.get(second)
