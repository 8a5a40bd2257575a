"""`varflow evaluate`."""

import sys
from pathlib import Path

import click

from varflow._cli.options import json_option, q_limits_option, server_option
from varflow._cli.status import Exit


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
    Other columns, such as labels, are copied to the results.
    The exit status is 3 if any row does not solve.
    """
    import csv

    import varflow
    from varflow._cli import terminal
    from varflow._files.spreadsheet import as_text
    from varflow._files.studies import read_vectors
    from varflow._results.plain import plain

    with varflow.connect(powerflow=server) as client:
        client._services.launch("powerflow")  # It loads while the files are read.
        study = varflow.load_study(source)
        terminal.warn(study.warnings)
        matrix, labels, doubts = read_vectors(study, vectors)
        terminal.warn(doubts)
        batch = client.evaluate(study, matrix, q_limits=q_limits, l_index=l_index, margin=margin)

    columns = {name: values.tolist() for name, values in vars(batch).items() if values is not None}
    columns["status"] = [plain(varflow.RowStatus(code)) for code in columns["status"]]
    if "worst_outage" in columns:
        names = [*study.outages, None]
        columns["worst_outage"] = [names[index] for index in columns["worst_outage"]]
    labels = {f"label:{key}" if key in columns else key: cells for key, cells in labels.items()}
    if not as_json:
        labels = {as_text(key): list(map(as_text, cells)) for key, cells in labels.items()}
    columns = labels | columns
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    if as_json:
        terminal.show_json({"rows": list(rows), "warnings": study.warnings + doubts})
    else:
        writer = csv.DictWriter(sys.stdout, list(columns), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            if row.get("worst_outage"):  # A spreadsheet would read a bare "2-4" as a date.
                row["worst_outage"] = f"outage {row['worst_outage']}"
            writer.writerow({name: value if value == value else "" for name, value in row.items()})
    sys.exit(Exit.DONE if batch.converged.all() else Exit.UNSOLVED)
