"""`varflow evaluate`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from varflow._cli.options import json_option, q_limits_option, server_option, start_embedded
from varflow._status import Exit

if TYPE_CHECKING:
    from varflow import Batch, Study

Row = dict[str, Any]
_BUSES_A_BLOCK = 2_000_000
"""Rows are solved and printed a block at a time, which bounds the memory that they take."""


@click.command()
@click.argument("source", metavar="STUDY")
@click.argument("vectors", metavar="VECTORS.csv", type=click.Path(path_type=Path))
@q_limits_option
@click.option("--l-index", is_flag=True, help="Add the L-index.")
@click.option("--margin", is_flag=True, help="Add the loadability margin.")
@server_option("power-flow service")
@json_option
def evaluate(
    source: str,
    vectors: Path,
    q_limits: bool | None,
    l_index: bool,
    margin: bool,
    server: str | None,
    as_json: bool,
) -> None:
    """Solve a power flow for each row of a CSV file, and print the results as CSV.

    A row holds one number for each control. A header may name the controls, in any order.
    Columns such as load_scale, load_mw:BUS and generation_mw:BUS give each row its own loads and
    generation, with or without the controls. Others, such as labels, are copied to the results.
    The exit status is 3 if any row does not solve.
    """
    import csv

    start_embedded(server, "powerflow")
    import varflow
    from varflow._cli import terminal
    from varflow._cli.following import progress_bar
    from varflow._files.studies import read_vectors
    from varflow_api.search import Progress

    with varflow.connect(powerflow=server) as client:
        study = varflow.load_study(source)
        terminal.warn(study.warnings)
        file = read_vectors(study, vectors)
        terminal.warn(file.warnings)
        size, solved, kept = (
            max(1, _BUSES_A_BLOCK // len(study._definition.grid.buses)),
            True,
            list[Row](),
        )
        writer = csv.writer(sys.stdout, lineterminator="\n")
        with progress_bar("Solving", beside_output=not as_json) as show:
            for first in range(0, file.rows, size):
                part = slice(first, first + size)
                own: dict[str, Any] = file.injections.rows(part).given if file.injections else {}
                matrix = file.vectors[part] if len(file.vectors) == file.rows else file.vectors
                batch = client.evaluate(
                    study, matrix, q_limits=q_limits, l_index=l_index, margin=margin, **own
                )
                rows = _rows(
                    study, batch, {key: cells[part] for key, cells in file.labels.items()}, as_json
                )
                if as_json:
                    kept += rows
                else:
                    if not first:
                        writer.writerow(rows[0])
                    writer.writerows(
                        [cell if cell == cell else "" for cell in row.values()] for row in rows
                    )
                solved &= bool(batch.converged.all())
                done = first + len(batch)
                show(Progress(done / file.rows, phase=f"{done:,} of {file.rows:,} rows"))
    if as_json:
        terminal.show_json({"rows": kept, "warnings": study.warnings + file.warnings})
    sys.exit(Exit.DONE if solved else Exit.UNSOLVED)


def _rows(study: "Study", batch: "Batch", labels: dict[str, list[str]], as_json: bool) -> list[Row]:
    from varflow._files.spreadsheet import as_text
    from varflow._results.plain import plain
    from varflow_api.solution import RowStatus

    columns = {name: values.tolist() for name, values in vars(batch).items() if values is not None}
    columns["status"] = [plain(RowStatus(code)) for code in columns["status"]]
    if "worst_outage" in columns:
        # A spreadsheet would read a bare "2-4" as a date.
        names = [*(name if as_json else f"outage {name}" for name in study.outages), None]
        columns["worst_outage"] = [names[index] for index in columns["worst_outage"]]
    labels = {f"label:{key}" if key in columns else key: cells for key, cells in labels.items()}
    if not as_json:
        labels = {as_text(key): list(map(as_text, cells)) for key, cells in labels.items()}
    columns = labels | columns
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
