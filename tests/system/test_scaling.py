import os
import subprocess
import sys

import pytest
from support.jobs import ENDLESS, SHORT, SPLIT, under_way
from support.processes import Service, eventually
from support.programs import DEPLOY

import varflow

pytestmark = pytest.mark.system


def test_an_evaluator_that_joins_a_name_during_a_job_gets_work(tmp_path):
    hosts = tmp_path / "hosts"
    hosts.write_text("127.0.0.1 evaluators.test\n")
    # nss_wrapper answers the optimizer's look-ups from that file, as a cluster's DNS would.
    env = {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": hosts}
    env["GRPC_DNS_RESOLVER"] = "native"
    flags = ["--threads", 1, "--connection-age", 1]
    with Service("powerflow", *flags) as first:
        port = first.address.rpartition(":")[2]
        with (
            Service("optimizer", "--evaluators", f"evaluators.test:{port}", env=env) as optimizer,
            Service("powerflow", *flags, listen=f"127.0.0.2:{port}") as second,
            varflow.connect(optimizer.address) as client,
        ):
            job_id = under_way(client, client.submit("ieee118", **SPLIT | ENDLESS).job_id).job_id
            assert second.metric("varflow_rows_solved_total") == 0
            with hosts.open("a") as file:
                file.write("127.0.0.2 evaluators.test\n")
            later = hosts.stat().st_mtime + 2  # It notices a change by whole seconds.
            os.utime(hosts, (later, later))
            eventually(lambda: second.metric("varflow_rows_solved_total") > 10_000)
            assert optimizer.metric("varflow_evaluators") == 2
            assert client.get_job(job_id).state == "running"


def test_make_up_runs_a_job_and_leaves_nothing_behind():
    command = [sys.executable, DEPLOY / "up.py", "2"]
    env = os.environ | {"VARFLOW_LISTEN": "127.0.0.1:0"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as up:
        try:
            *evaluators, optimizer = (up.stdout.readline().split()[-1] for _ in range(3))
            with varflow.connect(optimizer) as client:
                assert client.optimize("ieee14", **SHORT).evaluations
        finally:
            up.terminate()
    assert up.returncode == 0
    with (
        varflow.connect(powerflow=",".join(evaluators)) as client,
        pytest.raises(varflow.ServiceError, match="cannot reach"),
    ):
        client.powerflow("ieee14")
