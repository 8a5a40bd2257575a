"""`varflow serve`."""

import logging
import signal
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING

import click

from varflow._cli.options import F, together

if TYPE_CHECKING:
    from varflow_runtime.server import Server, ServerSettings


def _listening_options(port: int) -> Callable[[F], F]:
    return together(
        click.option(
            "--listen",
            default=f"127.0.0.1:{port}",
            show_default=True,
            metavar="HOST:PORT",
            help="Port 0 picks a free one.",
        ),
        click.option(
            "--metrics-port",
            type=click.IntRange(0, 65535),
            metavar="N",
            help="Serve Prometheus metrics on this port of the same host.",
        ),
    )


@click.group()
def serve() -> None:
    """Run a service until it is interrupted. Once healthy, it prints its address."""


@serve.command()
@_listening_options(50051)
@click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="Default: every core.")
def powerflow(listen: str, metrics_port: int | None, threads: int | None) -> None:
    """Run an evaluator, which solves batches of power flows."""
    from powerflow_service.server import serve

    _run("powerflow", serve(_settings(listen, metrics_port), threads))


@serve.command()
@_listening_options(50052)
@click.option(
    "--evaluators",
    default="127.0.0.1:50051",
    show_default=True,
    metavar="A,B",
    help="The power-flow services to use, each as HOST:PORT.",
)
def optimizer(listen: str, metrics_port: int | None, evaluators: str) -> None:
    """Run the optimizer, which runs searches as jobs."""
    from optimizer_service.server import serve
    from varflow_runtime.addresses import parse_address

    addresses = [parse_address(part, "--evaluators") for part in evaluators.split(",")]
    _run("optimizer", serve(_settings(listen, metrics_port), addresses))


def _settings(listen: str, metrics_port: int | None) -> "ServerSettings":
    from varflow_runtime.addresses import parse_address
    from varflow_runtime.server import ServerSettings

    return ServerSettings(parse_address(listen, "--listen"), metrics_port)


def _run(name: str, service: "AbstractContextManager[Server]") -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), service as server:
        click.echo(f"varflow {name} listening on {server.address}")
        if server.metrics_address:
            click.echo(f"metrics at http://{server.metrics_address}/metrics")
        while True:
            time.sleep(3600)
