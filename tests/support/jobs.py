"""Jobs to disturb, and what must stay the same when they are."""

ENDLESS = {"method": "cpso", "iterations": 1_000_000}
SHORT = {"method": "cpso", "iterations": 2}
SPLIT = {"method": "cpso", "population": 1200, "iterations": 100, "seed": 7, "repair": False}
"""On ieee118, large enough to be split, and long enough to be caught at work."""


def under_way(client, job_id):
    """The job, once it has a best point."""
    job = next(job for job in client.watch_job(job_id) if job.progress.objective or job.ended)
    assert not job.ended, job.error
    return job


def ended(client, job_id):
    *_, job = client.watch_job(job_id)
    return job


def bits(job):
    """All of a job's answer but its timing."""
    assert job.state == "succeeded", job.error
    result = job.result
    arrays = result.vector, result.search.history, result.after.buses
    return result.evaluations, result.loss_mw.hex(), *(array.tobytes() for array in arrays)
