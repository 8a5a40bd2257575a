"""The queue that several optimizers share: Procrastinate's, through its `JobManager`."""

import math
import secrets
import time
from collections.abc import Callable, Collection, Coroutine
from datetime import UTC, datetime
from typing import Any

import psycopg
from procrastinate import SyncPsycopgConnector
from procrastinate.connector import BaseConnector
from procrastinate.exceptions import ConnectorException
from procrastinate.jobs import Job as Ticket
from procrastinate.jobs import Status
from procrastinate.manager import JobManager

from optimizer_service.jobs.demand import Demand, Priority
from optimizer_service.jobs.store.database import T
from optimizer_service.jobs.store.postgres import Postgres

_SILENCE_S = 10.0
"""An optimizer that has sent no heartbeat for this long is taken for dead."""
_FORGET_S = 86400.0
_RECLAIM_LOCK = int.from_bytes(b"reclaim")
# Procrastinate compares this with the server's clock, so ours must not come into it.
_AT_ONCE = datetime(2000, 1, 1, tzinfo=UTC)
# Procrastinate's own heartbeat only updates the row, which an older backup does not have.
_HEARTBEAT = """
    INSERT INTO procrastinate_workers (id) OVERRIDING SYSTEM VALUE VALUES (?)
    ON CONFLICT (id) DO UPDATE SET last_heartbeat = now()
"""


class _Connector(BaseConnector):
    """Runs Procrastinate's queries on our connection, and so in our transactions."""

    def __init__(self, database: Postgres) -> None:
        self._database, self._own = database, SyncPsycopgConnector()

    async def execute_query_all_async(self, query: Any, **arguments: Any) -> list[dict[str, Any]]:
        def run() -> list[dict[str, Any]]:
            connection = self._database.link.connection
            try:
                return self._own.execute_query_all_with_connection(connection, query, **arguments)
            except ConnectorException as error:
                raise error.__cause__ or error from None

        return self._database.link.retrying(run)

    async def execute_query_one_async(self, query: Any, **arguments: Any) -> dict[str, Any]:
        return (await self.execute_query_all_async(query, **arguments))[0]

    async def execute_query_async(self, query: Any, **arguments: Any) -> None:
        await self.execute_query_all_async(query, **arguments)


class SharedQueue:
    def __init__(self, database: Postgres) -> None:
        self._database, self._manager = database, JobManager(_Connector(database))
        self._held: dict[str, Ticket] = {}
        # Not from the table's sequence, which a restore winds back to ids that are in use.
        self._id = secrets.randbits(62)
        self._last_beat = self._beating_since = -math.inf

    def put(self, job_id: str, demand: Demand) -> None:
        ticket = Ticket(
            queue=demand.priority.name,
            priority=int(demand.priority),
            task_name="job",
            task_kwargs={"job_id": job_id, "memory_bytes": demand.memory_bytes},
            lock=None,
            queueing_lock=None,
        )
        _now(self._manager.defer_job_async(ticket))

    def take(
        self, priorities: Collection[Priority], fits: Callable[[Demand], bool]
    ) -> tuple[str, Demand] | None:
        def fetch() -> Ticket | None:
            ticket = _now(self._manager.fetch_job([each.name for each in priorities], self._id))
            if ticket and not fits(_demand(ticket)):
                raise psycopg.Rollback
            return ticket

        if self._last_beat == -math.inf or not (ticket := self._database.atomically(fetch)):
            return None
        self._held[_job_id(ticket)] = ticket
        return _job_id(ticket), _demand(ticket)

    def give_back(self, job_id: str) -> bool:
        if ticket := self._let_go(job_id):
            _now(self._manager.retry_job(ticket, _AT_ONCE))
        return ticket is not None

    def finish(self, job_id: str) -> None:
        if ticket := self._let_go(job_id):
            _now(self._manager.finish_job(ticket, Status.SUCCEEDED, delete_job=True))

    def heartbeat(self) -> set[str]:
        if time.time() - self._last_beat > _FORGET_S / 2:
            _now(self._manager.prune_stalled_workers(_FORGET_S))
        self._database.change(_HEARTBEAT, self._id)
        if time.time() - self._last_beat > _SILENCE_S / 2:
            self._beating_since = time.time()
        self._last_beat = time.time()
        self._held = {_job_id(ticket): ticket for ticket in self._list_held()}
        return set(self._held)

    def reclaim(self) -> list[str]:
        # If the server was away, the others need time to be heard again.
        if time.time() - self._beating_since < _SILENCE_S / 2:
            return []
        if not self._database.rows("SELECT pg_try_advisory_xact_lock(?)", _RECLAIM_LOCK)[0][0]:
            return []
        stalled = list(_now(self._manager.get_stalled_jobs(seconds_since_heartbeat=_SILENCE_S)))
        for ticket in stalled:
            _now(self._manager.retry_job(ticket, _AT_ONCE))
        return list(map(_job_id, stalled))

    def _let_go(self, job_id: str) -> Ticket | None:
        """A job's ticket, unless another optimizer has taken it since."""
        ticket = self._held.pop(job_id, None)
        return ticket if ticket and self._list_held(ticket.id) else None

    def _list_held(self, only: int | None = None) -> list[Ticket]:
        return list(_now(self._manager.list_jobs_async(only, status="doing", worker_id=self._id)))


def _job_id(ticket: Ticket) -> str:
    return str(ticket.task_kwargs["job_id"])


def _demand(ticket: Ticket) -> Demand:
    return Demand(Priority(ticket.priority), int(str(ticket.task_kwargs["memory_bytes"])))


def _now(call: Coroutine[Any, Any, T]) -> T:
    """The result of a coroutine that never waits, as none does with `_Connector`."""
    try:
        call.send(None)
    except StopIteration as done:
        result: T = done.value
        return result
    raise AssertionError("a query of Procrastinate's waited")
