"""Flags that several commands share."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


class OutputPath(click.Path):
    """A file to write, checked before the work so that a long run is not lost to a typing slip."""

    def __init__(self) -> None:
        super().__init__(dir_okay=False, writable=True, readable=False, path_type=Path)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path = Path(os.fsdecode(super().convert(value, param, ctx)))
        if not path.parent.is_dir():
            self.fail(f"the folder {str(path.parent)!r} does not exist", param, ctx)
        # Only trying tells: on Windows, os.access knows nothing of access lists, or of locks.
        try:
            (probe := path.with_name(f".varflow-{os.urandom(6).hex()}.tmp")).touch()
            probe.unlink()
        except OSError:
            if path.is_file() or not path.exists():
                self.fail(f"the folder {str(path.parent)!r} is not writable", param, ctx)
        try:
            if path.is_file():
                path.open("ab").close()
        except OSError as error:
            from varflow._files.output import why_not_written

            self.fail(f"{str(path)!r} {why_not_written(error)}", param, ctx)
        return path


class DatabasePlace(OutputPath):
    """A SQLite file as a path, or a PostgreSQL URL as text. No error repeats a URL."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if str(value).startswith(("postgresql://", "postgres://")):
            return str(value)
        if re.search(r"^\W*\w[\w+]+:/|:.*@|password=", str(value)):
            self.fail("a URL must begin with postgresql://", param, ctx)
        return super().convert(value, param, ctx)


def together(*options: Callable[[F], F]) -> Callable[[F], F]:
    def apply(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def server_option(service: str) -> Callable[[F], F]:
    return click.option(
        "--server",
        metavar="HOST:PORT",
        help=f"A running {service}. Default: an embedded one.",
    )


def start_embedded(server: str | None, *services: str) -> None:
    """Unless a server is given, let them load while the command imports and reads its files."""
    if server is None:
        from varflow._embedded import started_early

        click.get_current_context().with_resource(started_early(*services))


json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

cross_check_option = click.option(
    "--cross-check",
    is_flag=True,
    help="Solve the file in pandapower or Open Load Flow too, and report any difference.",
)

all_option = click.option(
    "--all", "everything", is_flag=True, help="Show every move, step and violation."
)

load_scale_option = click.option(
    "--load-scale", type=float, metavar="X", help="Multiply every load by this, as in 1.1."
)

preset_option = click.option(
    "--preset",
    type=click.Choice(["operations"]),
    help="A control room's rules, for each key that the study does not give.",
)

regulators_option = click.option(
    "--regulators",
    type=click.Choice(["acting", "frozen"]),
    help="Whether automatic taps and shunts move. Default: as the study has it.",
)

q_limits_option = click.option(
    "--q-limits/--no-q-limits",
    default=None,
    help="Switch PV buses to PQ at their generators' Q limits. Default: as the study has it.",
)


def _assignments(ctx: click.Context, param: click.Parameter, texts: Any) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    for name, equals, _ in pairs:
        if not equals:
            raise click.BadParameter(f"{name!r} is not {param.metavar}")
    return {name.strip(): value.strip() for name, _, value in pairs}


def set_option(metavar: str) -> Callable[[F], F]:
    return click.option(
        "--set",
        "parameters",
        multiple=True,
        callback=_assignments,
        metavar=metavar,
        help="A parameter of the method; see `varflow methods NAME`. May be repeated.",
    )


def count_option(flag: str, help: str) -> Callable[[F], F]:
    return click.option(flag, type=click.IntRange(1, 2**32 - 1), metavar="N", help=help)


seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**64 - 1), default=0, metavar="N", help="Default: 0."
)

time_limit_option = click.option(
    "--time-limit",
    "time_limit_s",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="End by then, with the best so far.",
)

outages_option = click.option(
    "--outages",
    multiple=True,
    metavar="all|A,B|FILE",
    help="Replace the study's outages: every branch's, these devices', or a file's contingencies.",
)


def _device_names(ctx: click.Context, param: click.Parameter, texts: Any) -> tuple[str, ...]:
    return tuple(filter(None, (name.strip() for text in texts for name in text.split(","))))


out_of_service_option = click.option(
    "--out-of-service",
    multiple=True,
    callback=_device_names,
    metavar="A,B",
    help="First take these devices out of service, as in 6-9,generator:5.",
)


def moves_option(purpose: str) -> Callable[[F], F]:
    return click.option(
        "--moves", type=click.Path(path_type=Path), metavar="MOVES.csv", help=purpose
    )


def dispatch_options(command: F) -> F:
    """Flags named as the arguments of `load_units`."""
    return together(
        click.option("--demand", "demand_mw", type=float, metavar="MW", help="The load to meet."),
        click.option(
            "--weight",
            type=float,
            metavar="W",
            help="Minimise W * cost + (1 - W) * price * emission. Default: 1.",
        ),
        click.option(
            "--emission-price", type=float, metavar="PRICE", help="In $/t. Default: 1000."
        ),
    )(command)


def search_options(command: F) -> F:
    """Flags named as the fields of `SearchOptions`."""
    return together(
        click.option("--method", metavar="NAME", help="One of `varflow methods`."),
        set_option("NAME=VALUE"),
        seed_option,
        count_option("--trials", "Independent runs. Default: 1."),
        count_option("--population", "Points in a generation."),
        count_option("--iterations", "Generations in a trial."),
        count_option("--max-evaluations", "Most points in a trial."),
        time_limit_option,
        click.option("--label", metavar="TEXT", help="Show this with the job, as in `jobs list`."),
        click.option("--urgent", is_flag=True, help="Go before the optimizer's other jobs."),
    )(command)


bound_option = click.option(
    "--bound", is_flag=True, help="Also prove how near the least possible losses that is."
)

explain_option = click.option(
    "--explain/--no-explain",
    default=True,
    help="Also work out prices, the trade-off curve and other explanations. Default: on.",
)

repair_option = click.option(
    "--repair/--no-repair",
    default=True,
    help="Bring a population method's set-points within the generators' Q limits. Default: on.",
)

verbose_option = click.option(
    "--verbose", is_flag=True, help="List each step that auto tried, on standard error."
)
