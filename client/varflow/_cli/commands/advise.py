"""`varflow advise`."""

import json
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from varflow._cli.options import F, outages_option, preset_option, q_limits_option, server_option

if TYPE_CHECKING:
    from varflow._advisor.adviser import Cycle

_FILE = click.Path(path_type=Path)
_POSITIVE = click.FloatRange(0, min_open=True)
_FLAGS = {"hold_s": "--hold", "max_age_s": "--max-age", "time_limit_s": "--time-limit"}


def _amount(flag: str, kind: Any, default: object, metavar: str, text: str) -> Callable[[F], F]:
    return click.option(
        flag, type=kind, default=default, show_default=True, metavar=metavar, help=text
    )


@click.command()
@click.argument("source", metavar="STUDY")
@click.argument("folder", type=_FILE)
@click.option("--once", is_flag=True, help="Take the files that are there, in order, and end.")
@preset_option
@q_limits_option
@outages_option
@_amount(
    "--hold", click.FloatRange(0), 240, "MINUTES", "Reverse no move this soon, but for a limit."
)
@_amount("--max-age", _POSITIVE, 15, "MINUTES", "Advice on an older snapshot is stale.")
@_amount("--time-limit", _POSITIVE, 60, "SECONDS", "For each search.")
@click.option(
    "--history", type=_FILE, metavar="FILE", help="Default: advice.db, or none with --once."
)
@_amount("--history-mb", _POSITIVE, 64, "N", "Beyond this size, forget the oldest snapshots.")
@_amount("--outbox", _FILE, "outbox", "FOLDER", "Write accepted moves here.")
@click.option("--listen", metavar="HOST:PORT", help="Serve the operator's page here.")
@click.option("--users", type=_FILE, metavar="FILE", help="Lines of: name, view or decide, token.")
@click.option("--tls-cert", type=_FILE, metavar="FILE", help="Serve TLS with this certificate.")
@click.option("--tls-key", type=_FILE, metavar="FILE", help="The certificate's key.")
@click.option("--host-name", "host_names", multiple=True, help="A name that browsers reach it by.")
@click.option("--insecure", is_flag=True, help="Listen beyond loopback without TLS and users.")
@click.option(
    "--metrics-port", type=click.IntRange(0, 65535), metavar="N", help="Serve Prometheus metrics."
)
@server_option("optimizer")
@click.option("--evaluators", metavar="A,B", help="Running evaluators. Default: an embedded one.")
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each snapshot.")
def advise(source: str, folder: Path, once: bool, as_json: bool, **flags: Any) -> None:
    """Follow a folder of snapshots, and advise on the newest, until interrupted.

    STUDY has the rules for every snapshot. varflow only advises: accepted moves go to the outbox.
    """
    import varflow
    from varflow._advisor.metrics import AdviserMetrics
    from varflow._cli.study_flags import with_flags
    from varflow_runtime.addresses import LOOPBACK, Address, parse_address
    from varflow_runtime.server import serve_metrics

    try:
        adviser = varflow.Adviser(
            source,
            folder,
            history=flags["history"] or (None if once else "advice.db"),
            outbox=flags["outbox"],
            connect=partial(varflow.connect, flags["server"], flags["evaluators"]),
            hold_s=60 * flags["hold"],
            max_age_s=60 * flags["max_age"],
            time_limit_s=flags["time_limit"],
            history_mb=flags["history_mb"],
        )
    except varflow.InputError as error:
        raise error.renamed(lambda field: _FLAGS.get(field, field)) from None
    adviser._adjusted = partial(
        with_flags, **{k: flags[k] for k in ("preset", "q_limits", "outages")}
    )
    with ExitStack() as stack, nullcontext() if once else suppress(KeyboardInterrupt):
        stack.enter_context(adviser)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        metrics, listen = AdviserMetrics(adviser), Address(LOOPBACK, 0)
        if flags["listen"]:
            from varflow._advisor.page.server import PageSettings, serving

            listen = parse_address(flags["listen"], "--listen")
            settings = PageSettings(listen, *(flags[name] for name in PageSettings._fields[1:]))
            url = stack.enter_context(serving(adviser, settings))
            click.echo(f"The operator's page is at {url}", err=as_json)
        if flags["metrics_port"] is not None:
            address, _ = serve_metrics(
                listen._replace(port=flags["metrics_port"]), metrics.registry
            )
            click.echo(f"metrics at http://{address}/metrics", err=as_json)
        said: tuple[str, ...] = ()
        for cycle in adviser.once() if once else adviser.follow():
            metrics.note(cycle)
            _show(cycle, as_json, said)
            said = said if cycle.error else cycle.warnings


def _show(cycle: "Cycle", as_json: bool, said: tuple[str, ...]) -> None:
    from varflow._cli import terminal
    from varflow._results.layout.blocks import count, figure
    from varflow._results.layout.moves import describe_move
    from varflow._results.plain import plain

    terminal.warn(text for text in cycle.warnings if text not in said)
    if as_json:
        fields = {
            k: v
            for k, v in vars(cycle).items()
            if k == "snapshot" or (k == "error") == bool(cycle.error)
        }
        click.echo(json.dumps(plain(fields)))
    elif cycle.error:
        terminal.say(f"{cycle.snapshot}: no advice. {cycle.error}")
    else:
        state = f"losses {figure(cycle.loss_mw, 3)} MW, {count(cycle.violations, 'violation')}"
        if cycle.insecure_outages:
            state += f", {count(cycle.insecure_outages, 'insecure outage')}"
        moves = f"{count(len(cycle.moves), 'move')}, saving {figure(cycle.saving_mw, 3)} MW"
        advice = f"Advice {cycle.advice} {'stands' if cycle.kept else 'is new'}"
        terminal.say(f"{cycle.snapshot}: {state}. {advice}: {moves if cycle.moves else 'no move'}.")
        for move in () if cycle.kept else cycle.moves:
            terminal.say(f"  {describe_move(move)}")
    sys.stdout.flush()
