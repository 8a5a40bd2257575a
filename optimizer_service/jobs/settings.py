"""How an optimizer keeps and runs its jobs."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class JobSettings:
    database: Path | str | None = field(default=None, repr=False)
    """A SQLite file, a PostgreSQL URL, or None for memory."""
    max_running: int = 16
    max_queued: int = 1000
    memory_bytes: int | None = None
    """For all running jobs together. None: three quarters of what there is."""
    keep_s: float = 30 * 86400.0
    keep_bytes: int = 512 << 20
    embedded: bool = False
