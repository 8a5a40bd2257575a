"""The files that a command writes beside its output."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

from varflow._cli.options import F, OutputPath

if TYPE_CHECKING:
    from varflow._files.studies.study import Study
    from varflow._files.units import Units
    from varflow._results.reports.pages import Curves
    from varflow._results.tables import Outcome
    from varflow_model.errors import Fault


def output_option(flag: str, metavar: str, help: str) -> Callable[[F], F]:
    """A file to write. It may not be one that the command reads, or writes for another flag."""
    name = flag.removeprefix("--").replace("-", "_")

    def apply(command: F) -> F:
        @functools.wraps(command)
        def guarded(**params: Any) -> Any:
            if not (output := params[name]):
                return command(**params)
            from varflow._files.output import check_extension
            from varflow._files.overwriting import writing

            if (extension := Path(metavar).suffix) != ".EXT":
                check_extension(output, extension)
            for other, value in params.items():
                is_another_file = other != name and isinstance(value, Path)
                if is_another_file and value.resolve() == output.resolve():
                    raise click.UsageError(f"{flag} would overwrite {str(output)!r}.")
            with writing(flag, output):
                return command(**params)

        return cast(F, click.option(flag, type=OutputPath(), metavar=metavar, help=help)(guarded))

    return apply


def report_option(command: F) -> F:
    return output_option("--report", "OUT.html", "Write the result as one HTML page.")(command)


def cards_option(command: F) -> F:
    return output_option("--save-cards", "OUT.csv", "Write the corrective moves, by outage.")(
        command
    )


def file_options(command: F) -> F:
    keep = output_option("--save-result", "OUT.json", "Keep the result with its study.")
    return report_option(keep(command))


@contextmanager
def writing_files(
    study: "Study | Units",
    result: "Outcome",
    report: Path | None,
    save_result: Path | None,
    save_moves: Path | None = None,
    save_case: Path | None = None,
    pv_curves: "Callable[[], Curves | None]" = lambda: None,
    save_cards: Path | None = None,
    others: Sequence[Callable[[], None]] = (),
) -> Iterator[None]:
    """Save before the block prints. The report is slow, so it comes after.

    A file that cannot be written keeps neither the others nor the printing from being done.
    """
    import varflow

    faults: list[Fault] = []

    def attempt(path: Path | None, write: Callable[..., None], *given: Any, **more: Any) -> None:
        try:
            if path:
                write(*given, path, **more)
        except varflow.InputError as error:
            faults.extend(error.faults)

    if save_result or save_moves or save_case or save_cards:  # These take a moment to import.
        attempt(save_result, varflow.save_result, study, result)
        attempt(save_moves, varflow.save_moves, result)
        attempt(save_case, varflow.save_case, study, result)
        attempt(save_cards, varflow.save_cards, result)
    for write in others:
        try:
            write()
        except varflow.InputError as error:
            faults.extend(error.faults)
    try:
        yield
    except OSError:  # Standard output cannot be written, but the report may be on another disk.
        attempt(report, varflow.save_report, study, result)
        raise
    if report:
        attempt(report, varflow.save_report, study, result, pv_curves=pv_curves())
    if faults:
        raise varflow.InputError(*faults[0], *faults[1:])
