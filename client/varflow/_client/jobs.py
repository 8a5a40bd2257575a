"""The client's calls about jobs, of whatever kind."""

from collections.abc import Iterator
from contextlib import suppress

from varflow._client.progress import OnProgress, showing
from varflow._client.services import Calls
from varflow_api.errors import ServiceError
from varflow_api.job import Job, JobState
from varflow_api.v1.optimizer_pb2 import SubmitJobRequest
from varflow_model.errors import InputError, VarflowError


class JobCalls(Calls):
    def get_job(self, job_id: str) -> Job:
        return self._services.optimizer().get(job_id)

    def watch_job(self, job_id: str) -> Iterator[Job]:
        """The job as it changes. The last one given has ended.

        If the connection is lost on the way, this tries for 30 s to connect again.
        """
        return self._services.optimizer().watch(job_id)

    def cancel_job(self, job_id: str) -> Job:
        """Ask a job to stop. It ends soon after, with its best point so far."""
        return self._services.optimizer().cancel(job_id)

    def delete_job(self, job_id: str) -> None:
        """Forget a job that has ended."""
        self._services.optimizer().delete(job_id)

    def list_jobs(self) -> Iterator[Job]:
        """The optimizer's jobs, newest first, without their results."""
        return self._services.optimizer().newest_first()

    def _submit(self, request: SubmitJobRequest) -> Job:
        if not request.HasField("dispatch"):
            self._services.link()
        try:
            return self._services.optimizer().submit(request)
        except InputError as error:
            raise error.renamed(lambda field: field.removeprefix("options.")) from None

    def _finish(self, job: Job, progress: OnProgress) -> Job:
        """Wait for a job's outcome, and leave nothing running if the wait is cut short."""
        job_id = job.job_id
        try:
            with showing(progress) as told:
                for job in self.watch_job(job_id):
                    if told:
                        told(job.progress)
        except BaseException as error:
            if not isinstance(error, ServiceError):
                with suppress(VarflowError):
                    self.cancel_job(job_id)
            raise
        if job.state is JobState.FAILED:
            raise ServiceError(f"job {job_id} failed: {job.error}", "ABORTED", "JOB_FAILED")
        if job.outcome is None:
            raise ServiceError(f"job {job_id} was cancelled before it had a result", "CANCELLED")
        return job
