"""Tokens and certificates, on both hops."""

import os
from types import SimpleNamespace

import grpc
import pytest
import trustme
from support.calls import Health, dial, health, outcome, paths
from support.jobs import SHORT
from support.processes import Service, fetch, run_cli, run_json

import varflow
from varflow_api.v1 import optimizer_pb2, powerflow_pb2
from varflow_model.errors import InputError
from varflow_runtime.addresses import Address
from varflow_runtime.authentication import load_authentication, load_credentials
from varflow_runtime.server import Server, ServerSettings

REFLECTION = "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo"
FRONT, BACK, SPARE = "front-s3cret", "back-s3cret", "spare-s3cret"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, ours, theirs = tmp_path_factory.mktemp("secrets"), trustme.CA(), trustme.CA()
    blobs = {"ca": ours.cert_pem.bytes(), "other_ca": theirs.cert_pem.bytes()}
    blobs["tokens"] = f"{BACK}\r\n\n{SPARE}\n".encode()
    for name, issued in (
        ("server", ours.issue_cert("127.0.0.1", "varflow.test")),
        ("caller", ours.issue_cert("caller.test")),
        ("stranger", theirs.issue_cert("caller.test")),
    ):
        blobs[name] = issued.cert_chain_pems[0].bytes()
        blobs[f"{name}_key"] = issued.private_key_pem.bytes()
    for name, blob in blobs.items():
        (folder / name).write_bytes(blob)
    return SimpleNamespace(**{name: folder / name for name in blobs})


@pytest.fixture(scope="module")
def locked(files):
    flags = ["--tls-cert", files.server, "--tls-key", files.server_key]
    flags += ["--tls-client-ca", files.ca, "--health-port", 0, "--log-level", "debug"]
    with Service("powerflow", *flags, "--token-file", files.tokens) as evaluator:
        env = {
            "VARFLOW_TOKEN": FRONT,
            "VARFLOW_EVALUATORS": f"{evaluator.address},127.0.0.2:{evaluator.address[10:]}",
            "VARFLOW_EVALUATOR_TOKEN": SPARE,
            "VARFLOW_EVALUATOR_TLS_CA": files.ca,
            "VARFLOW_EVALUATOR_TLS_CERT": files.caller,
            "VARFLOW_EVALUATOR_TLS_KEY": files.caller_key,
            "VARFLOW_EVALUATOR_TLS_NAME": "varflow.test",
        }
        with Service("optimizer", *flags, env=env) as optimizer:
            yield SimpleNamespace(evaluator=evaluator, optimizer=optimizer)


def tls(files, who="caller"):
    pair = [getattr(files, name).read_bytes() for name in (f"{who}_key", who)] if who else []
    return grpc.ssl_channel_credentials(files.ca.read_bytes(), *pair)


def as_caller(files):
    return {"tls_ca": files.ca, "tls_cert": files.caller, "tls_key": files.caller_key}


@pytest.mark.parametrize(
    ("name", "module", "token", "others"),
    [("evaluator", powerflow_pb2, BACK, FRONT), ("optimizer", optimizer_pb2, FRONT, BACK)],
)
def test_every_call_but_health_needs_its_token_and_certificate(
    locked, files, name, module, token, others
):
    service, right = getattr(locked, name), [("authorization", f"Bearer {token}")]
    every = [*paths(module).values(), REFLECTION]
    with dial(service.address, tls(files)) as channel:
        for path in every:
            assert outcome(channel, path, metadata=right)[0] in (
                "OK",
                "INVALID_ARGUMENT",
                "NOT_FOUND",
            )
            assert outcome(channel, path)[0] == "UNAUTHENTICATED"
            for wrong in f"Bearer {others}", f"Bearer {token[:-1]}", "Bearer ", token:
                refusal = outcome(channel, path, metadata=[("authorization", wrong)])
                assert refusal == ("UNAUTHENTICATED", "UNAUTHENTICATED", "the token is wrong")
    for credentials in None, tls(files, None), tls(files, "stranger"):
        with dial(service.address, credentials) as channel:
            assert {outcome(channel, path, metadata=right)[0] for path in every} == {"UNAVAILABLE"}

    assert (
        health(service.address, tls=tls(files)) == health(service.health_address) == Health.SERVING
    )
    with dial(service.health_address) as channel:
        assert {outcome(channel, path, metadata=right)[0] for path in every} == {"UNIMPLEMENTED"}
    assert service.metric("varflow_calls_refused_total", reason="unauthenticated") == 5 * len(every)
    assert "the token is wrong" in service.log()
    assert "s3cre" not in service.log() + fetch(service.metrics_url)


def test_a_job_crosses_both_locked_hops(locked, files, client):
    expected = client.optimize("ieee14", **SHORT).loss_mw
    with varflow.connect(locked.optimizer.address, token=FRONT, **as_caller(files)) as secure:
        assert secure.optimize("ieee14", **SHORT).loss_mw == expected
    # An embedded optimizer is handed the secrets for the evaluators named.
    with varflow.connect(None, locked.evaluator.address, token=BACK, **as_caller(files)) as secure:
        assert secure.optimize("ieee14", **SHORT).loss_mw == expected


def test_commands_take_secrets_from_the_environment(locked, files):
    env = os.environ | {f"VARFLOW_CLIENT_{k.upper()}": v for k, v in as_caller(files).items()}
    command = ["powerflow", "ieee14", "--server", locked.evaluator.address]
    assert run_json(*command, env=env | {"VARFLOW_CLIENT_TOKEN_FILE": files.tokens})["converged"]
    assert "needs a token" in run_cli(*command, env=env, status=1).stderr


@pytest.mark.parametrize("change", [{"tls_ca": "other_ca"}, {"tls_name": "elsewhere.test"}])
def test_a_server_with_the_wrong_certificate_is_not_trusted(locked, files, change):
    secrets = as_caller(files) | {k: getattr(files, v, v) for k, v in change.items()}
    with (
        varflow.connect(locked.optimizer.address, token=FRONT, **secrets) as client,
        pytest.raises(varflow.ServiceError, match="TLS settings"),
    ):
        client.methods()


def test_embedded_services_have_their_own_token_and_ignore_a_deployments_settings(monkeypatch):
    for name in "TOKEN", "TLS_CERT", "DATABASE", "LISTEN", "CLIENT_TOKEN", "CLIENT_TLS_CA":
        monkeypatch.setenv(f"VARFLOW_{name}", "/nowhere/at/all")
    with varflow.connect() as client:
        assert client.dispatch("ceed30", **SHORT).cost
        assert list(client._services._embedded) == ["optimizer"]
        assert client.optimize("ieee14", **SHORT).evaluations
        for name, module in ("optimizer", optimizer_pb2), ("powerflow", powerflow_pb2):
            with dial(client._services._addresses[name][0]) as channel:
                assert outcome(channel, min(paths(module).values()))[0] == "UNAUTHENTICATED"


def test_listening_beyond_loopback_takes_a_lock_or_a_flag(files):
    done = run_cli("serve", "optimizer", "--listen", "0.0.0.0:0", status=2)
    assert "--insecure" in done.stderr
    pair = {"tls_cert": files.server, "tls_key": files.server_key}
    for authentication in load_authentication(FRONT), load_authentication(**pair):
        with pytest.raises(InputError, match="other machines"):
            Server("s", ServerSettings(Address("::", 0), authentication=authentication))
    assert load_authentication(FRONT, **pair).is_secure
    assert load_authentication(tls_client_ca=files.ca, **pair).is_secure
    assert FRONT not in repr((load_authentication(FRONT), load_credentials(FRONT)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"token": ""}, "token: is empty"),
        ({"token": "two s3crets"}, "token: a token is printable ASCII"),
        ({"token_file": "s3cret"}, "token_file: cannot read the file"),
        ({"tls_cert": "server"}, "tls_key: a certificate and its key go together"),
        ({"tls_cert": "tokens", "tls_key": "server_key"}, "tls_cert: .* holds no PEM certificate"),
        ({"tls_cert": "server", "tls_key": "caller_key"}, "tls_key: is not that certificate's key"),
        ({"tls_client_ca": "ca"}, "tls_client_ca: needs the server's own certificate"),
    ],
)
def test_bad_secrets_are_explained_and_not_repeated(files, given, message):
    with pytest.raises(InputError, match=message) as raised:
        load_authentication(**{name: getattr(files, value, value) for name, value in given.items()})
    assert "s3cret" not in str(raised.value)
