"""The files that a command writes beside its output."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from varflow._cli.options import F, OutputPath, together

if TYPE_CHECKING:
    from varflow._reports.pages import Curves
    from varflow._study import Study
    from varflow._tables import Outcome
    from varflow._units import Units

report_option = click.option(
    "--report", type=OutputPath(), metavar="OUT.html", help="Write the result as one HTML page."
)


def file_options(command: F) -> F:
    return together(
        report_option,
        click.option(
            "--save-result",
            type=OutputPath(),
            metavar="OUT.json",
            help="Keep the result with its study, to open again.",
        ),
    )(command)


def write_files(
    study: "Study | Units",
    result: "Outcome",
    report: Path | None,
    save_result: Path | None,
    pv_curves: "Curves | None" = None,
) -> None:
    import varflow

    if save_result:
        varflow.save_result(study, result, save_result)
    if report:
        varflow.save_report(study, result, report, pv_curves=pv_curves)
