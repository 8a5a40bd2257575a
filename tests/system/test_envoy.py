import json
import re
import signal
import sys
from contextlib import suppress

import pytest
from google.protobuf.json_format import MessageToDict
from support.jobs import SHORT, SPLIT, bits, ended, under_way
from support.processes import Service, eventually
from support.programs import DEPLOY, free_port, read_yaml, run, running

import varflow

pytestmark = pytest.mark.system

ROWS = "varflow_rows_solved_total"


def endpoint(address):
    host, port = address.split(":")
    return {"address": {"socket_address": {"address": host, "port_value": int(port)}}}


@pytest.fixture(scope="module")
def proxied(evaluator, tmp_path_factory):
    """Envoy as configured in deploy/, but on loopback. The optimizer goes through it too."""
    folder, address = tmp_path_factory.mktemp("envoy"), f"127.0.0.1:{free_port()}"
    run(sys.executable, DEPLOY / "envoy" / "descriptors.py", folder / "varflow.pb")
    with (
        Service("powerflow", "--threads", 1) as second,
        Service("optimizer", "--evaluators", address, env={"VARFLOW_TOKEN": "t0ken"}) as optimizer,
    ):
        (config,) = read_yaml("envoy/envoy.yaml")
        config["static_resources"]["listeners"][0] |= endpoint(address)
        behind = {"evaluators": [evaluator, second], "optimizer": [optimizer]}
        for cluster in config["static_resources"]["clusters"]:
            members = [{"endpoint": endpoint(each.address)} for each in behind[cluster["name"]]]
            cluster["load_assignment"]["endpoints"] = [{"lb_endpoints": members}]
        file = folder / "envoy.json"
        file.write_text(json.dumps(config).replace("/var/lib/varflow-api", str(folder)))
        with (
            running("envoy", "-c", file, "--concurrency", 1, "--disable-hot-restart", "-l", "warn"),
            varflow.connect(address, address, token="t0ken") as client,
        ):

            def ready():
                with suppress(varflow.ServiceError):
                    return client.powerflow("ieee14") and client.methods() and second.metric(ROWS)

            eventually(ready)
            yield address, second, client


def curl(address, method, body, token="t0ken"):
    """The HTTP status, and each JSON object of the answer."""
    *lines, status = run(
        *("curl", "--silent", "--noproxy", "*", "--write-out", "\n%{http_code}", "--json", "@-"),
        *("--header", f"Authorization: Bearer {token}"),
        f"http://{address}/varflow_api.v1.OptimizerService/{method}",
        input=json.dumps(body),
    ).splitlines()
    return int(status), *(json.loads(line) for line in lines if line)


def test_curl_runs_a_job(proxied, client):
    address = proxied[0]
    study = MessageToDict(varflow.load_study("ieee14").export())
    status, submitted = curl(address, "SubmitJob", {"study": study, "options": SHORT})
    job = {"job_id": submitted["job"]["job_id"]}
    *_, last = curl(address, "WatchJob", job)
    assert (status, last["job"]["state"]) == (200, "JOB_STATE_SUCCEEDED")
    assert last["job"]["result"]["after"]["loss_mw"] == client.optimize("ieee14", **SHORT).loss_mw

    assert curl(address, "GetJob", job, token="wrong")[0] == 401
    status, error = curl(address, "SubmitJob", {"study": study, "options": {"trials": 10**6}})
    assert (status, error["details"][0]["field_violations"][0]["field"]) == (400, "options.trials")


def test_the_example_in_the_manual(proxied):
    manual = (DEPLOY.parent / "docs" / "deploying.md").read_text()
    request = json.loads(re.search(r"call SubmitJob '([^']*)'", manual)[1])
    _, submitted = curl(proxied[0], "SubmitJob", request)
    *_, last = curl(proxied[0], "WatchJob", {"job_id": submitted["job"]["job_id"]})
    # Where the marginal costs meet: 20 + 0.1 * 100 = 25 + 0.1 * 50.
    assert last["job"]["dispatch_result"]["output_mw"] == pytest.approx([100, 50], abs=0.01)


def test_envoy_balances_two_evaluators_and_outlasts_a_frozen_one(proxied, evaluator, client):
    _, second, through = proxied
    expected = bits(ended(client, client.submit("ieee118", **SPLIT).job_id))
    before = [each.metric(ROWS) for each in (evaluator, second)]
    assert bits(ended(through, through.submit("ieee118", **SPLIT).job_id)) == expected
    first_rows, second_rows = evaluator.metric(ROWS) - before[0], second.metric(ROWS) - before[1]
    assert 0.5 < first_rows / second_rows < 2

    job_id = under_way(through, through.submit("ieee118", **SPLIT).job_id).job_id
    second.process.send_signal(signal.SIGSTOP)
    assert bits(ended(through, job_id)) == expected
