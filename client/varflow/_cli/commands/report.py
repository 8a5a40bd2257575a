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
    from varflow._files.overwriting import writing

    with writing("the report", output):
        saved = varflow.load_result(source)
    varflow.save_report(saved.study, saved.result, output)
