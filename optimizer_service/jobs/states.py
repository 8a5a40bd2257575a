"""Reading and copying a job's message."""

from varflow_api.v1 import optimizer_pb2 as pb


def has_ended(job: pb.Job) -> bool:
    return job.state not in (pb.JOB_STATE_QUEUED, pb.JOB_STATE_RUNNING)


def state_name(state: pb.JobState.ValueType) -> str:
    return pb.JobState.Name(state).removeprefix("JOB_STATE_").lower()


def copied(job: pb.Job) -> pb.Job:
    copy = pb.Job()
    copy.CopyFrom(job)
    return copy


def ended_as(job: pb.Job, state: pb.JobState.ValueType, error: str = "") -> pb.Job:
    job = copied(job)
    job.state, job.error = state, error
    job.end_time.GetCurrentTime()
    return job


def summary(job: pb.Job) -> pb.Job:
    """A job without its bulky parts."""
    outcome = job.WhichOneof("outcome")
    listed = pb.Job(
        **{field.name: value for field, value in job.ListFields() if field.name != outcome}
    )
    listed.progress.ClearField("best_vector")
    return listed
