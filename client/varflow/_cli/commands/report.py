"""`varflow report`."""

from pathlib import Path

import click

from varflow._cli.options import OutputPath


@click.command()
@click.argument("source", metavar="RESULT.json", type=click.Path(path_type=Path))
@click.argument("output", metavar="OUT.html", type=OutputPath())
def report(source: Path, output: Path) -> None:
    """Write the report of a result that --save-result kept."""
    import varflow

    if output.resolve() == source.resolve():
        raise click.UsageError(f"The report would overwrite {str(source)!r}.")
    saved = varflow.load_result(source)
    varflow.save_report(saved.study, saved.result, output)
