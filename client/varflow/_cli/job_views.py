"""Jobs laid out for an operator."""

from collections.abc import Sequence
from typing import Any

from varflow._cli import dispatch_views, views
from varflow._cli.following import describe
from varflow._cli.terminal import figure, say, show_table
from varflow_api.job import Job


def job_json(job: Job) -> dict[str, Any]:
    return vars(job) | {
        "result": job.result and views.result_json(job.result),
        "dispatch_result": job.dispatch_result
        and dispatch_views.dispatch_json(job.dispatch_result),
    }


def show_jobs(jobs: Sequence[Job]) -> None:
    """As plain lines, since a table would fold the ids that people copy."""
    if not jobs:
        say("There are no jobs.")
        return
    width = max(len("Method"), *(len(job.options.method) for job in jobs))
    say(f"{'Job':32}  {'Submitted, UTC':16}  {'State':9}  {'Method':{width}}  Done  Best", "bold")
    for job in jobs:
        best = "-" if job.progress.objective is None else figure(job.progress.objective)
        if job.progress.objective is not None and not job.progress.feasible:
            best += ", outside limits"
        say(
            f"{job.job_id}  {job.create_time:%Y-%m-%d %H:%M}  {job.state:9}  "
            f"{job.options.method:{width}}  {job.progress.fraction:4.0%}  {best}"
        )


def show_job(job: Job) -> None:
    say(f"Job {job.job_id}: {job.state}", "bold")
    say(f"Submitted {job.create_time:%Y-%m-%d %H:%M:%S} UTC.")
    if job.error:
        say(f"It failed: {job.error}", "bold red")
    if job.result:
        views.show_result(job.result)
    elif found := job.dispatch_result:
        say(f"Cost {figure(found.cost)} $/h, with losses of {figure(found.loss_mw)} MW.")
        outputs = map(figure, found.output_mw.tolist())
        show_table(["Unit", "Output, MW"], zip(found.units, outputs, strict=True))
        views.show_search(found.search, found.evaluations, found.seconds)
    elif len(vector := job.progress.best_vector):
        say(f"{job.progress.fraction:.0%} done: {describe(job.progress)}.")
        say(f"Best point so far: {', '.join(map(repr, vector.tolist()))}")
