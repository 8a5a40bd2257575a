"""An optimizer's jobs."""

from collections.abc import Iterator, Sequence

from varflow._results.layout.blocks import Block, Headline, figure
from varflow._results.layout.bound import bound_blocks
from varflow._results.layout.dispatch import dispatch_blocks
from varflow._results.layout.result import result_blocks, search_blocks
from varflow._results.layout.schedule import schedule_blocks
from varflow._results.layout.wording import describe_progress
from varflow_api.job import Job


def jobs_blocks(jobs: Sequence[Job]) -> Iterator[Block]:
    """As plain lines, since a table would fold the ids that people copy."""
    if not jobs:
        yield "There are no jobs."
        return
    width = max(len("Method"), *(len(job.options.method) for job in jobs))
    yield Headline(
        f"{'Job':32}  {'Submitted, UTC':16}  {'State':9}  {'Method':{width}}  Done  Best"
    )
    for job in jobs:
        best = "-" if job.progress.objective is None else figure(job.progress.objective)
        if job.progress.objective is not None and not job.progress.feasible:
            best += ", outside limits"
        yield (
            f"{job.job_id}  {job.create_time:%Y-%m-%d %H:%M}  {job.state:9}  "
            f"{job.options.method:{width}}  {job.progress.fraction:4.0%}  {best}"
            + (f"  [{job.label}]" if job.label else "")
        )


def job_blocks(job: Job, everything: bool = False) -> Iterator[Block]:
    yield Headline(f"Job {job.job_id}: {job.state}")
    if job.label:
        yield f"Label: {job.label}"
    yield f"Submitted {job.create_time:%Y-%m-%d %H:%M:%S} UTC."
    if job.error:
        yield Headline(f"It failed: {job.error}", "bad")
    if job.result:
        yield from result_blocks(job.result, None, everything, hint="add --all")
    elif job.schedule_result:
        yield from schedule_blocks(job.schedule_result)
    elif job.bound_result:
        yield from bound_blocks(job.bound_result)
    elif found := job.dispatch_result:
        yield from dispatch_blocks(found)
        yield from search_blocks(found)
    elif len(vector := job.progress.best_vector):
        yield f"{job.progress.fraction:.0%} done: {describe_progress(job.progress)}."
        yield f"Best point so far: {', '.join(map(repr, vector.tolist()))}"
