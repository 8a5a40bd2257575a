"""An optimizer's jobs as its callers meet them: submitting, finding, cancelling and deleting."""

import hashlib
import logging
import uuid
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry

from optimizer_service.jobs.demand import Priority, estimate
from optimizer_service.jobs.metrics import JobMetrics
from optimizer_service.jobs.scheduler import Scheduler
from optimizer_service.jobs.settings import JobSettings
from optimizer_service.jobs.states import copied, has_ended, summary
from optimizer_service.jobs.store import JobStore
from optimizer_service.jobs.tasks import make_task
from varflow_api import status
from varflow_api.codec import encode
from varflow_api.errors import ServiceError
from varflow_api.v1 import optimizer_pb2 as pb
from varflow_model.errors import InputError
from varflow_runtime.evaluators import Evaluators

_log = logging.getLogger(__name__)
_LONGEST = {"request_id": 128, "label": 256}
_UPDATE_EVERY_S = 0.1
_TIME_TO_STOP_S = 3.0


class Jobs:
    def __init__(
        self,
        settings: JobSettings,
        evaluators: Evaluators,
        registry: CollectorRegistry,
        on_store_availability: Callable[[bool], None],
    ) -> None:
        self._settings, self._evaluators = settings, evaluators
        self._store = JobStore(settings.database, on_store_availability)
        self._metrics = JobMetrics(registry, self._store, lambda: self._scheduler.running)
        self._metrics.evaluators.set(evaluators.count)
        self._scheduler: Scheduler = Scheduler(settings, self._store, evaluators, self._metrics)
        self._draining = self._stopped = False

    def start(self) -> None:
        for job_id in self._store.recover():
            _log.info("job recovered", extra={"job_id": job_id})
        self._scheduler.start()

    def submit(self, request: pb.SubmitJobRequest) -> pb.Job:
        for name, most in _LONGEST.items():
            if len(getattr(request, name)) > most:
                raise InputError(name, f"is over {most} characters long")
        content = request.SerializeToString(deterministic=True)
        digest = hashlib.sha256(content).digest()
        if earlier := self._made_by(request.request_id, digest):
            return earlier
        self._check_room(Priority.URGENT)  # Before the work of checking the request.
        job = pb.Job(job_id=uuid.uuid4().hex, state=pb.JOB_STATE_QUEUED, label=request.label)
        encode(make_task(request, self._evaluators).options, job.options)
        job.progress.SetInParent()
        demand = estimate(request, job.options)
        while True:  # A duplicate may arrive at any moment, here or at another optimizer.
            with self._scheduler.changed:
                if earlier := self._made_by(request.request_id, digest):
                    return earlier
                self._check_room(demand.priority)
                job.create_time.GetCurrentTime()
                with self._metrics.storing():
                    if self._store.add(job, request.request_id, content, digest, demand):
                        break
        about = {"job_id": job.job_id, "label": job.label, "method": job.options.method}
        _log.info("job queued", extra=about)
        self._scheduler.wake()
        return job

    def find(self, job_id: str) -> pb.Job:
        if not (job := self._in_hand(job_id) or self._store.get(job_id)):
            problem = f"there is no job {job_id[:64]!r}"
            raise ServiceError(problem, "NOT_FOUND", status.JOB_NOT_FOUND)
        if job.HasField("result"):  # They are not stored, so the results of any release have them.
            job = copied(job)
            controls = job.result.controls
            moves = (c for c in controls if c.after != c.before or c.HasField("target"))
            job.result.moves.extend(moves)
        return job

    def follow(self, job_id: str) -> Iterator[pb.Job]:
        """The job again and again, changed or not, until it has ended."""
        end = self._scheduler.end_of(job_id)
        while not has_ended(job := self.find(job_id)):
            if self._stopped:
                problem = "the optimizer is shutting down, and the job will run again"
                raise ServiceError(problem, reason=status.SHUTTING_DOWN)
            yield job
            if end.wait(_UPDATE_EVERY_S):
                end = self._scheduler.end_of(job_id)
        yield job

    def cancel(self, job_id: str) -> pb.Job:
        if run := self._scheduler.runs.get(job_id):
            run.cancel()
        try:
            with self._metrics.storing():
                self._store.mark_cancelled(job_id)
                self._scheduler.apply_cancels()
        except ServiceError:
            if not run:
                raise
        return self.find(job_id)

    def delete(self, job_id: str) -> None:
        if not has_ended(self.find(job_id)):
            problem = f"job {job_id} has not ended: cancel it first"
            raise ServiceError(problem, "FAILED_PRECONDITION", status.JOB_NOT_ENDED)
        with self._metrics.storing():
            self._store.delete(job_id)
        self._scheduler.unstored.pop(job_id, None)
        _log.info("job deleted", extra={"job_id": job_id})

    def page(self, at_most_number: int, size: int) -> list[tuple[int, pb.Job]]:
        """Numbers and summaries, newest first."""
        return [
            (number, job if has_ended(job) else summary(self._in_hand(job.job_id) or job))
            for number, job in self._store.page(at_most_number, size)
        ]

    def drain(self, seconds: float) -> None:
        """Take no more jobs, and wait for the rest. Those that outlast the wait are stopped."""
        scheduler = self._scheduler
        with scheduler.changed:
            self._draining, scheduler.takes_jobs = True, not self._store.shared
            scheduler.wake()
            scheduler.changed.wait(seconds and _TIME_TO_STOP_S)  # It starts those just submitted.
            scheduler.changed.wait_for(lambda: not scheduler.runs, seconds)
            scheduler.takes_jobs = False
            if self._settings.database is None:  # Let watchers have the best so far.
                for job_id in self._store.open_ids():
                    self.cancel(job_id)
            else:
                for run in scheduler.running:
                    _log.info("job left to run again", extra={"job_id": run.job.job_id})
                    run.halt()
            scheduler.changed.wait_for(lambda: not scheduler.runs, _TIME_TO_STOP_S)
        self._stopped = True

    def close(self) -> None:
        self._scheduler.close()
        self._store.close()

    def _in_hand(self, job_id: str) -> pb.Job | None:
        """A result is shown before it is stored only if no other optimizer could give another."""
        if run := self._scheduler.runs.get(job_id):
            return run.job
        return None if self._store.shared else self._scheduler.unstored.get(job_id)

    def _made_by(self, request_id: str, digest: bytes) -> pb.Job | None:
        if not (request_id and (made := self._store.made_by(request_id))):
            return None
        if made[1] != digest:
            raise InputError("request_id", f"was used for another request, job {made[0]}")
        return self.find(made[0])

    def _check_room(self, priority: Priority) -> None:
        if self._draining:
            raise ServiceError("the optimizer is shutting down", reason=status.SHUTTING_DOWN)
        with self._scheduler.changed:
            waiting = self._store.count(pb.JOB_STATE_QUEUED)
            if waiting >= self._settings.max_queued + self._scheduler.free_places(priority):
                problem = f"the optimizer's queue is full, with {waiting} waiting: try again later"
                raise ServiceError(problem, reason=status.QUEUE_FULL)
