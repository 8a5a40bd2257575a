"""`varflow reproduce`."""

from pathlib import Path

import click

from varflow._cli.files import report_option
from varflow._cli.options import count_option, json_option, seed_option, server_option
from varflow._papers.papers import PAPERS


@click.command()
@click.argument("papers", nargs=-1, type=click.Choice(list(PAPERS)), metavar="[PAPER]...")
@seed_option
@count_option("--trials", "Runs of each experiment. Default: 30; lenin 10; grade 3.")
@report_option
@server_option("optimizer")
@json_option
def reproduce(
    papers: tuple[str, ...],
    seed: int,
    trials: int | None,
    report: Path | None,
    server: str | None,
    as_json: bool,
) -> None:
    """Run the papers' experiments, and show their claims beside the results.

    PAPER is hussain, adetona, gajic, lenin or grade. Default: all, which takes a few minutes.
    """
    import varflow
    from varflow._cli import json_forms, terminal
    from varflow._cli.following import progress_bar
    from varflow._papers import run
    from varflow._results.layout.reproduction import LEGEND, paper_blocks

    done = []
    with varflow.connect(optimizer=server) as client:
        for name in dict.fromkeys(papers or PAPERS):
            with progress_bar(f"Reproducing {name}") as progress:
                done.append(run.reproduce(client, name, seed, trials, progress))
            if not as_json:
                terminal.show([*paper_blocks(done[-1]), ""])
    if as_json:
        terminal.show_json({"papers": [json_forms.reproduction_json(paper) for paper in done]})
    else:
        terminal.show(LEGEND)
    if report:
        from varflow._files.output import write_atomically
        from varflow._results.reports.page import render
        from varflow._results.reports.pages import reproduction_page

        write_atomically(report, render(reproduction_page(done)))
