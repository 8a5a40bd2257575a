"""Delivering accepted moves. A file appears whole, and only once its decision is on disk."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from varflow._advisor.history import History
from varflow._files.output import why_not_written
from varflow_api.errors import ServiceError
from varflow_api.status import STORE_FAILED

_DRAFT = re.compile(r"\.(advice-([0-9]+)-.*\.csv)\.tmp")


class Outbox:
    def __init__(self, folder: Path, history: History) -> None:
        self._folder, self._history = folder, history

    @contextmanager
    def delivering(self, advice: int, text: str) -> Iterator[Path]:
        """The block records the decision. If it fails, no file appears."""
        path = self._folder / f"advice-{advice:06}-{time.strftime('%Y%m%dT%H%M%S')}.csv"
        draft, is_decided = path.with_name(f".{path.name}.tmp"), False
        try:
            self._folder.mkdir(exist_ok=True)
            with draft.open("wb") as file:
                file.write(text.encode(errors="replace"))
                file.flush()
                os.fsync(file.fileno())
            yield path
            is_decided = True
            draft.replace(path)
        except OSError as error:
            if is_decided:
                self._history.mark_undelivered(advice)
            problem = f"the outbox {self._folder} {why_not_written(error)}"
            raise ServiceError(problem, reason=STORE_FAILED) from None
        finally:
            with suppress(OSError):
                draft.unlink()

    def recover(self, max_age_s: float) -> None:
        """Finish a delivery that a kill broke off, unless its moves are stale by now."""
        for draft in self._folder.glob(".advice-*.tmp"):
            if not (found := _DRAFT.fullmatch(draft.name)):
                continue
            decisions = self._history.decisions(int(found[2]))
            accepted = [each for each in decisions if each.action == "accepted"]
            if accepted and time.time() - accepted[0].time_s < max_age_s:
                draft.replace(draft.with_name(found[1]))
                continue
            if accepted:
                self._history.mark_undelivered(int(found[2]))
            draft.unlink()
