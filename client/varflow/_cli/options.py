"""Flags that several commands share."""

import os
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
        if not os.access(path.parent, os.W_OK):
            self.fail(f"the folder {str(path.parent)!r} is not writable", param, ctx)
        return path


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


json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

q_limits_option = click.option(
    "--q-limits",
    is_flag=True,
    default=None,
    help="Let a generator's voltage go once it reaches a reactive limit.",
)


def search_options(command: F) -> F:
    """Flags named as the fields of `SearchOptions`."""
    count = click.IntRange(1, 2**32 - 1)
    return together(
        click.option("--method", metavar="NAME", help="The search method."),
        click.option("--seed", type=click.IntRange(0, 2**64 - 1), metavar="N", help="Default: 0."),
        click.option("--trials", type=count, metavar="N", help="Independent runs. Default: 1."),
        click.option("--population", type=count, metavar="N", help="Points in a generation."),
        click.option("--iterations", type=count, metavar="N", help="Generations in a trial."),
        click.option("--max-evaluations", type=count, metavar="N", help="Most points in a trial."),
        click.option(
            "--time-limit",
            "time_limit_s",
            type=click.FloatRange(0, min_open=True),
            metavar="SECONDS",
            help="Stop then, with the best so far.",
        ),
    )(command)
