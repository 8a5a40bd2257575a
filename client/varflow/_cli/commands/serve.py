"""`varflow serve`."""

import math
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from varflow._cli.options import DatabasePlace, F, together
from varflow._status import Exit
from varflow_runtime.loading import loading

if TYPE_CHECKING:
    from varflow_runtime.server import Server, ServerSettings

T = TypeVar("T")

_PORT = click.IntRange(0, 65535)


class _Amount(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


def _flag(name: str, kind: Any, default: Any, text: str, metavar: str = "N") -> Callable[[F], F]:
    return click.option(
        name, type=kind, default=default, show_default=True, metavar=metavar, help=text
    )


def _file(name: str, text: str) -> Callable[[F], F]:
    return click.option(name, metavar="FILE", help=text)


def _seconds(name: str, default: float, text: str) -> Callable[[F], F]:
    return _flag(name, _Amount(0, 86400), default, text, "SECONDS")


def _server_options(port: int) -> Callable[[F], F]:
    return together(
        _flag("--listen", str, f"127.0.0.1:{port}", "Port 0 picks a free one.", "HOST:PORT"),
        _flag("--metrics-port", _PORT, None, "Serve Prometheus metrics on this port."),
        _flag("--health-port", _PORT, None, "Also answer health checks on this port, without TLS."),
        _file("--tls-cert", "Serve TLS with this certificate."),
        _file("--tls-key", "The certificate's key."),
        _file("--tls-client-ca", "Require a client certificate signed by this authority."),
        _file("--token-file", "Require one of these bearer tokens. Or set VARFLOW_TOKEN."),
        click.option("--insecure", is_flag=True, help="Listen beyond loopback without those."),
        _flag("--max-calls", click.IntRange(1, 4096), 64, "Refuse calls beyond this many at once."),
        _flag("--max-request-mb", click.IntRange(1, 256), 64, "Refuse larger requests."),
        _seconds("--drain", 10, "After SIGTERM, give work this long to end."),
        click.option(
            "--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info"
        ),
        click.option("--log-format", type=click.Choice(["json", "text"]), default="json"),
    )


@click.group()
def serve() -> None:
    """Run a service until it is interrupted. Once healthy, it prints its address.

    Every flag has an environment variable: --metrics-port is VARFLOW_METRICS_PORT.
    """


@serve.command()
@_server_options(50051)
@click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="Default: every core.")
@_flag("--cache-mb", click.IntRange(1), 1024, "Keep this much of prepared studies.")
@_seconds("--connection-age", 30, "Have callers look for new evaluators this often. 0: never.")
def powerflow(threads: int | None, cache_mb: int, connection_age: float, **flags: Any) -> None:
    """Run an evaluator, which solves batches of power flows."""
    settings = _settings(flags, connection_age)
    with loading():
        from powerflow_service.server import serve

    _run("powerflow", flags, serve(settings, threads, cache_mb << 20))


@serve.command()
@_server_options(50052)
@_flag("--evaluators", str, "127.0.0.1:50051", "Addresses, or one name for them all.", "A,B")
@_seconds("--evaluator-wait", 30, "With no evaluator, fail a job after this long.")
@_file("--evaluator-tls-ca", "Dial evaluators with TLS, trusting this authority.")
@_file("--evaluator-tls-cert", "Present this certificate to evaluators.")
@_file("--evaluator-tls-key", "That certificate's key.")
@click.option("--evaluator-tls-name", metavar="NAME", help="The name in their certificates.")
@_file("--evaluator-token-file", "Present this token to them. Or set VARFLOW_EVALUATOR_TOKEN.")
@_flag(
    "--database",
    DatabasePlace(),
    None,
    "Keep jobs in this file, or share them at postgresql://... Default: in memory.",
    "FILE|URL",
)
@_flag("--max-running", click.IntRange(1, 1024), 16, "Run this many jobs at once.")
@_flag("--max-queued", click.IntRange(0), 1000, "Refuse jobs once this many wait.")
@_flag("--memory-mb", click.IntRange(1), None, "For running jobs. Default: 3/4 of what there is.")
@_flag("--keep-days", _Amount(0, min_open=True), 30, "Forget a job this long after it ends.")
@_flag("--keep-mb", click.IntRange(1), 512, "Beyond this size, forget the oldest ended jobs.")
def optimizer(evaluators: str, database: Path | str | None, **flags: Any) -> None:
    """Run the optimizer, which runs searches as jobs."""
    settings = _settings(flags)
    with loading():
        from optimizer_service.server import JobSettings, serve
    from varflow_runtime.addresses import parse_addresses
    from varflow_runtime.authentication import load_credentials
    from varflow_runtime.evaluators import Evaluators

    credentials = _secrets(load_credentials, flags, "evaluator_")
    addresses = parse_addresses(evaluators, "--evaluators")
    jobs = JobSettings(
        database,
        max_running=flags["max_running"],
        max_queued=flags["max_queued"],
        memory_bytes=flags["memory_mb"] and flags["memory_mb"] << 20,
        keep_s=flags["keep_days"] * 86400,
        keep_bytes=flags["keep_mb"] << 20,
    )
    pool = Evaluators(addresses, credentials, flags["evaluator_wait"])
    _run("optimizer", flags, serve(settings, pool, jobs))


def _settings(flags: dict[str, Any], connection_age_s: float | None = None) -> "ServerSettings":
    from varflow_runtime.addresses import parse_address
    from varflow_runtime.authentication import load_authentication
    from varflow_runtime.server import ServerSettings

    return ServerSettings(
        parse_address(flags["listen"], "--listen"),
        metrics_port=flags["metrics_port"],
        health_port=flags["health_port"],
        authentication=_secrets(load_authentication, flags, ""),
        insecure=flags["insecure"],
        max_calls=flags["max_calls"],
        max_request_bytes=flags["max_request_mb"] << 20,
        drain_s=flags["drain"],
        connection_age_s=connection_age_s,
    )


def _secrets(load: Callable[..., T], flags: dict[str, Any], prefix: str) -> T:
    """Load one hop's TLS files and token. No flag takes a token: `ps` would show it."""
    from varflow_model.errors import InputError

    variable = f"VARFLOW_{prefix.upper()}TOKEN"
    given = {
        name.removeprefix(prefix): value
        for name, value in flags.items()
        if name.startswith((f"{prefix}tls_", f"{prefix}token_"))
    }
    try:
        return load(token=os.environ.get(variable), **given)
    except InputError as error:
        raise error.renamed(
            lambda name: variable if name == "token" else f"--{prefix}{name}".replace("_", "-")
        ) from None


def _run(name: str, flags: dict[str, Any], service: "AbstractContextManager[Server]") -> None:
    from varflow_runtime.logs import log_to_stderr

    def drain(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C now ends it at once.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise KeyboardInterrupt

    log_to_stderr(name, flags["log_level"], flags["log_format"] == "json")
    signal.signal(signal.SIGTERM, drain)
    signal.signal(signal.SIGINT, drain)
    if sys.platform == "win32":  # It has no SIGTERM to catch. Service managers send Ctrl-Break.
        signal.signal(signal.SIGBREAK, drain)
    with suppress(KeyboardInterrupt), service as server:
        click.echo(f"varflow {name} listening on {server.address}")
        if server.metrics_address:
            click.echo(f"metrics at http://{server.metrics_address}/metrics")
        if server.health_address:
            click.echo(f"health checks on {server.health_address}")
        while True:
            time.sleep(0.2)  # A signal that another thread takes is handled only on waking.
    # The drain is over. Python would go on to wait for a handler whose call has been cut off.
    os._exit(Exit.DONE)
