"""What the job store needs of a database, and of the queue that goes with it."""

from collections.abc import Callable, Collection
from typing import Any, Protocol, TypeVar

from optimizer_service.jobs.demand import Demand, Priority
from varflow_api.errors import ServiceError
from varflow_api.status import STORE_FAILED

T = TypeVar("T")


class Database(Protocol):
    """Statements mark their values with `?`. Each write is on disk when it returns."""

    def rows(self, statement: str, *values: object) -> list[Any]: ...

    def change(self, statement: str, *values: object) -> int:
        """Returns the number of rows changed."""
        ...

    def atomically(self, work: Callable[[], T]) -> T:
        """Call `work` in a transaction. It may be called again if that is broken off."""
        ...

    def with_time_for(self, size: int, work: Callable[[], T]) -> T:
        """Call `work`, with deadlines that let it read or delete `size` stored bytes."""
        ...

    def used_bytes(self) -> int: ...

    def close(self) -> None: ...


class Queue(Protocol):
    """Decides which optimizer runs which job. One that takes a job holds it."""

    def put(self, job_id: str, demand: Demand) -> None: ...

    def take(
        self, priorities: Collection[Priority], fits: Callable[[Demand], bool]
    ) -> tuple[str, Demand] | None:
        """The first job of the highest priority, if it fits. No later one passes it."""
        ...

    def give_back(self, job_id: str) -> bool:
        """Return a job to its old place, and say whether this optimizer held it."""
        ...

    def finish(self, job_id: str) -> None: ...

    def heartbeat(self) -> set[str]:
        """Show that this optimizer is alive. Returns the jobs that it still holds."""
        ...

    def reclaim(self) -> list[str]:
        """Give back the jobs of optimizers that have fallen silent."""
        ...


def failure(cause: object) -> ServiceError:
    return ServiceError(f"the job database failed: {cause}", reason=STORE_FAILED)
