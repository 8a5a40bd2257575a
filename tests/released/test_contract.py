"""A client built from a release's .proto files drives today's services.

Its messages come from that release's descriptors alone, so it knows no later field.
"""

import base64
import importlib
import subprocess
import sys
from pathlib import Path

import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from support.calls import dial

PROTO = Path(__file__).parents[2] / "proto"


class ReleasedClient:
    def __init__(self, release):
        image = release.with_suffix(".binpb").read_bytes()
        self.files = descriptor_pb2.FileDescriptorSet.FromString(image).file
        self._pool = descriptor_pool.DescriptorPool()
        for file in self.files:
            self._pool.Add(file)

    def study(self, recorded):
        kind = self._pool.FindMessageTypeByName("varflow_api.v1.Study")
        return message_factory.GetMessageClass(kind).FromString(base64.b64decode(recorded))

    def call(self, service, path, **fields):
        """The last response of a call, unary or streamed."""
        method = self._pool.FindMethodByName(f"varflow_api.v1.{path.replace('/', '.')}")
        request, response = map(
            message_factory.GetMessageClass, (method.input_type, method.output_type)
        )
        with dial(service.address) as channel:
            call = channel.unary_stream(f"/varflow_api.v1.{path}", None, response.FromString)
            return list(call(request(**fields).SerializeToString(), timeout=120))[-1]


def test_buf_finds_no_breaking_change(release):
    buf = Path(sys.executable).with_name("buf")
    command = [buf, "breaking", PROTO, "--against", release.with_suffix(".binpb")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_no_enum_has_gained_a_value(release):
    """The released Python client refuses a value that it does not know."""
    for file in ReleasedClient(release).files:
        for old in file.enum_type:
            stubs = importlib.import_module(file.name.replace(".proto", "_pb2").replace("/", "."))
            now = stubs.DESCRIPTOR.enum_types_by_name[old.name]
            assert list(now.values_by_name) == [value.name for value in old.value]


@pytest.mark.parametrize("name", ["ieee30", "everything"])
def test_recorded_studies_get_the_recorded_answers(release, pinned, evaluator, optimizer, name):
    client, recorded = ReleasedClient(release), pinned["studies"][name]
    study = client.study(recorded["message"])
    prepared = client.call(evaluator, "PowerFlowService/PrepareStudy", study=study)
    assert prepared.control_names == recorded["control_names"]

    reference = {"study_id": prepared.study_id}
    solution = client.call(evaluator, "PowerFlowService/Solve", reference=reference).solution
    assert [bus.vm_pu for bus in solution.buses] == pytest.approx(recorded["vm_pu"], abs=1e-9)
    vectors = {"rows": 1, "columns": len(prepared.present), "values": prepared.present}
    rows = client.call(evaluator, "PowerFlowService/Evaluate", reference=reference, vectors=vectors)
    assert rows.batch.loss_mw == pytest.approx([recorded["loss_mw"]], abs=1e-7)
    curve = client.call(evaluator, "PowerFlowService/TraceLoadability", reference=reference)
    assert curve.loadability.margin_mw == pytest.approx(recorded["margin_mw"], rel=1e-5)

    job = client.call(optimizer, "OptimizerService/SubmitJob", study=study).job
    result = client.call(optimizer, "OptimizerService/WatchJob", job_id=job.job_id).job.result
    assert [setting.name for setting in result.controls] == recorded["control_names"]
    assert result.after.feasible
    assert result.after.loss_mw == pytest.approx(recorded["optimum_mw"], abs=1e-3)
