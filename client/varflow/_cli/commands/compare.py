"""`varflow compare`."""

import sys
from pathlib import Path

import click

from varflow._cli.files import file_options, writing_files
from varflow._cli.options import (
    bound_option,
    count_option,
    dispatch_options,
    explain_option,
    json_option,
    repair_option,
    seed_option,
    server_option,
    set_option,
    start_embedded,
    verbose_option,
)
from varflow._status import Exit


@click.command()
@click.argument("source", metavar="STUDY")
@click.option(
    "--methods",
    "--method",
    "methods",
    multiple=True,
    metavar="A,B",
    help="Some of `varflow methods`, each as NAME or LABEL=NAME. Default: all.",
)
@set_option("LABEL.NAME=VALUE")
@seed_option
@count_option("--trials", "Independent runs of each method. Default: 10.")
@count_option("--max-evaluations", "Points in a trial. Default: 12,500.")
@count_option("--population", "Points in a generation. Default: each method's own.")
@bound_option
@explain_option
@repair_option
@verbose_option
@dispatch_options
@file_options
@server_option("optimizer")
@json_option
def compare(
    source: str,
    methods: tuple[str, ...],
    parameters: dict[str, str],
    bound: bool,
    explain: bool,
    repair: bool,
    verbose: bool,
    demand_mw: float | None,
    weight: float | None,
    emission_price: float | None,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    as_json: bool,
    **sizes: int | None,
) -> None:
    """Run methods on one problem, with equal budgets and seeds.

    STUDY is anything that `optimize` or `dispatch` takes.
    """
    start_embedded(server, "optimizer")
    import varflow
    from varflow._cli import json_forms, terminal
    from varflow._cli.following import progress_bar
    from varflow._cli.units import read_units
    from varflow._files.units import Units, names_units
    from varflow._results.layout.comparison import comparison_blocks
    from varflow._results.layout.steps import step_lines

    names = [name.strip() for text in methods for name in text.split(",") if name.strip()]
    parts = (name.rpartition("=") for name in names)
    entries = [((label.strip() or name), name.strip()) for label, _, name in parts]
    by_method: dict[str, dict[str, str]] = {}
    for key, value in parameters.items():
        method, dot, name = key.rpartition(".")
        if not dot:
            raise click.UsageError(f"--set needs the method's name too, as in {f'cpso.{key}'!r}.")
        by_method.setdefault(method, {})[name] = value
    given = {key: value for key, value in sizes.items() if value is not None}

    problem: Units | varflow.Study
    with varflow.connect(optimizer=server) as client:
        if names_units(source) or demand_mw is not None:
            problem = read_units(source, demand_mw, weight, emission_price)
        elif (weight, emission_price) != (None, None):
            raise click.UsageError("--weight and --emission-price are for units, not for a grid.")
        else:
            problem = varflow.load_study(source)
            terminal.warn(problem.warnings)
        with progress_bar(f"Comparing methods on {problem.name}") as progress:
            comparison = client.compare(
                problem,
                entries,
                parameters=by_method,
                bound=bound,
                progress=progress,
                explain=explain,
                repair=repair,
                verbose=verbose,
                **given,
            )
    with writing_files(problem, comparison, report, save_result):
        for row in comparison.methods:
            terminal.log(f"{row.method}: {line}" for line in step_lines(row.result.search))
        if as_json:
            notes = {"warnings": problem.warnings}
            terminal.show_json(json_forms.comparison_json(comparison) | notes)
        else:
            terminal.show(comparison_blocks(comparison))
    sys.exit(Exit.DONE if comparison.methods[0].feasible_share else Exit.UNSOLVED)
