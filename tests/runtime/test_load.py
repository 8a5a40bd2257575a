"""Overload, oversized and malformed requests, against servers with capped memory."""

import math
import queue
import random
import resource
import sys

import numpy as np
import pytest
from support.calls import Health, dial, health, outcome, paths
from support.jobs import ENDLESS, SHORT, ended
from support.processes import Service, eventually

import varflow
from varflow._files.units import load_units
from varflow_api.codec import encode, write_matrix
from varflow_api.v1 import optimizer_pb2, powerflow_pb2

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")

POWERFLOW, OPTIMIZER = paths(powerflow_pb2), paths(optimizer_pb2)
MEMORY_BYTES = 2 << 30
WHOLE = [0, 1, -1, 2, 15, 999, 10**6, 2**31 - 1, -(2**31), 2**32 - 1, 2**63 - 1, 2**64 - 1]
REAL = [0.0, -1.0, 1e-300, 1e-9, 1e12, 1e308, -1e308, math.nan, math.inf, -math.inf]
TEXT = ["", "all", "1-2", "1-2#9", "generator:1", "\x00", "%s\n", "9" * 5000, "²-³", "nan"]


@pytest.fixture(scope="module")
def small():
    limits = ["--max-calls", 4, "--max-request-mb", 1]
    env = {"MALLOC_ARENA_MAX": "2"}
    with (
        Service("powerflow", "--threads", 1, "--cache-mb", 8, *limits, env=env) as evaluator,
        Service("optimizer", "--evaluators", evaluator.address, *limits, env=env) as optimizer,
    ):
        for service in evaluator, optimizer:
            resource.prlimit(service.process.pid, resource.RLIMIT_DATA, (MEMORY_BYTES,) * 2)
        yield evaluator, optimizer


def test_overload_is_told_from_an_oversized_request_and_health_still_answers(small):
    evaluator, _ = small
    with dial(evaluator.address) as channel:
        assert outcome(channel, POWERFLOW["Solve"], bytes(2 << 20))[0] == "RESOURCE_EXHAUSTED"
        # Calls whose requests never come hold their threads for as long as we like.
        held = queue.Queue()
        method = channel.stream_stream(POWERFLOW["Solve"])
        calls = [method(iter(held.get, None), timeout=60) for _ in range(4)]
        eventually(lambda: evaluator.metric("varflow_calls_in_progress") == 4)
        for path in POWERFLOW.values():
            assert outcome(channel, path)[:2] == ("UNAVAILABLE", "OVERLOADED")
        assert health(evaluator.address) == Health.SERVING
        for call in calls:
            call.cancel()
            held.put(None)
    eventually(lambda: evaluator.metric("varflow_calls_in_progress") == 0)
    with varflow.connect(powerflow=evaluator.address) as client:
        assert client.powerflow("ieee14").converged
        with pytest.raises(varflow.ServiceError, match="too large") as raised:
            client.evaluate("ieee14", np.ones((30_000, len(varflow.load_study("ieee14").controls))))
    assert raised.value.reason == "TOO_LARGE"


def test_watchers_do_not_crowd_out_other_calls(small):
    with varflow.connect(small[1].address) as client:
        job_id = client.submit("ieee14", **ENDLESS).job_id
        watches = [client.watch_job(job_id) for _ in range(12)]
        assert all(next(watch) for watch in watches)
        client.cancel_job(job_id)
        assert {list(watch)[-1].state for watch in watches} == {"cancelled"}


def test_work_stops_when_its_caller_has_gone(evaluator):
    study = varflow.load_study("ieee118")
    request = powerflow_pb2.EvaluateRequest(reference={"study": study.export()}, details=True)
    write_matrix(request.vectors, np.tile(study.controls.present, (20_000, 1)))
    before = evaluator.metric("varflow_rows_solved_total")
    with dial(evaluator.address) as channel:
        call = channel.unary_stream(POWERFLOW["Evaluate"])(request.SerializeToString(), timeout=60)
        next(call)
        call.cancel()
    eventually(lambda: evaluator.metric("varflow_calls_in_progress") == 0)
    assert evaluator.metric("varflow_rows_solved_total") - before < 10_000


def spoil(message, rng):
    """Put something unlikely in one field, at any depth. New fields are covered as they come."""
    fields = list(message.DESCRIPTOR.fields)
    filled = [field for field, _ in message.ListFields() if field.message_type]
    field = rng.choice(filled if filled and rng.random() < 0.7 else fields)
    value = getattr(message, field.name)
    if field.message_type and rng.random() < 0.05:
        message.ClearField(field.name)
    elif field.message_type and field.message_type.GetOptions().map_entry:
        of_text = field.message_type.fields_by_name["value"].type == field.TYPE_STRING
        value[rng.choice(["c1", "voltage:1", *TEXT])] = rng.choice(TEXT if of_text else REAL)
    elif field.message_type and not field.is_repeated:
        spoil(value, rng)
    elif field.is_repeated and value and rng.random() < 0.15:
        del value[rng.randrange(len(value))]
    elif field.message_type:
        spoil(rng.choice(value) if value and rng.random() < 0.9 else value.add(), rng)
    else:
        choices = {field.TYPE_DOUBLE: REAL, field.TYPE_STRING: TEXT, field.TYPE_BOOL: [True, False]}
        odd = rng.choice(choices.get(field.type, WHOLE))
        try:
            if not field.is_repeated:
                setattr(message, field.name, odd)
            elif value:
                value[rng.randrange(len(value))] = odd
            else:
                value.append(odd)
        except ValueError:  # The field's type cannot hold it.
            spoil(message, rng)


def spoilt(request, seed):
    rng, copy = random.Random(seed), type(request)()
    copy.CopyFrom(request)
    for _ in range(rng.choice([1, 1, 2, 4])):
        spoil(copy, rng)
    data = copy.SerializeToString()
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.03 else data


def sound_request(name, outages):
    study = varflow.load_study("ieee14")
    request = getattr(powerflow_pb2, f"{name}Request")()
    message = getattr(request, "reference", request).study
    message.CopyFrom(study.export())
    if outages or name == "SweepOutages":
        message.security.outages.extend(["all", "generator:2"])
    if name == "Evaluate":
        write_matrix(request.vectors, np.tile(study.controls.present, (9, 1)))
    return request


SEEDS = [range(120), pytest.param(range(120, 2000), marks=pytest.mark.slow)]


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("name", POWERFLOW)
def test_malformed_requests_to_an_evaluator(small, name, seeds):
    evaluator, path = small[0], POWERFLOW[name]
    requests = [sound_request(name, outages) for outages in (False, True)]
    with dial(evaluator.address) as channel:
        assert {outcome(channel, path, each.SerializeToString())[0] for each in requests} == {"OK"}
        ends = {s: outcome(channel, path, spoilt(requests[s % 2], f"{name}{s}")) for s in seeds}
    reasons = [reason for _, reason, _ in ends.values()]
    clear = ("OK", "INVALID_ARGUMENT", "NOT_FOUND")
    assert {seed: end for seed, end in ends.items() if end[0] not in clear} == {}
    assert reasons.count("INVALID_INPUT") > len(seeds) / 4
    assert evaluator.metric("varflow_study_cache_bytes") <= 8 << 20


@pytest.mark.parametrize("seeds", SEEDS)
def test_malformed_requests_to_the_optimizer(small, seeds):
    optimizer = small[1]
    options = {"method": "cpso", "iterations": 2, "population": 8, "time_limit_s": 0.01}
    study = varflow.load_study("ieee14").export()
    requests = [optimizer_pb2.SubmitJobRequest(study=study, options=options) for _ in range(2)]
    encode(load_units("ceed30")._definition, requests[1].dispatch)
    with dial(optimizer.address) as channel, varflow.connect(optimizer.address) as client:
        ends = {
            s: outcome(channel, OPTIMIZER["SubmitJob"], spoilt(requests[s % 2], s)) for s in seeds
        }
        for name in OPTIMIZER.keys() - {"SubmitJob", "ListMethods"}:
            request = getattr(optimizer_pb2, f"{name}Request")()
            ends |= {
                (name, s): outcome(channel, OPTIMIZER[name], spoilt(request, s)) for s in range(20)
            }
        clear = ("OK", "INVALID_ARGUMENT", "NOT_FOUND")
        assert {seed: end for seed, end in ends.items() if end[0] not in clear} == {}
        jobs = [client.cancel_job(job.job_id) for job in client.list_jobs()]
        assert not [job for job in jobs if "internal" in ended(client, job.job_id).error.lower()]
        assert client.optimize("ieee14", **SHORT).evaluations
