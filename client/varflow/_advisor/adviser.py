"""The loop over snapshots, and the decisions that people take on its advice."""

import copy
import dataclasses
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from varflow._advisor.advice import Advice
from varflow._advisor.deliberation import Deliberation, Superseded
from varflow._advisor.folder import Arrival, WatchedFolder
from varflow._advisor.history import Decision, History, PastCycle
from varflow._advisor.judging import Check
from varflow._advisor.outbox import Outbox
from varflow._advisor.selecting import with_selection, with_targets
from varflow._advisor.snapshot import GridSnapshot, key_of
from varflow._client import Client, connect
from varflow._files.snapshots import has_rules, load_snapshot
from varflow._files.studies.building import check_study_file
from varflow._files.studies.load import Source
from varflow._files.studies.study import Study
from varflow._results.layout.moves import describe_move
from varflow._results.tables import moves_text
from varflow_api.batch import own_losses
from varflow_api.errors import ServiceError
from varflow_api.search import Setting
from varflow_model.errors import InputError, VarflowError, some

_POLL_S, _RETRY_S = 0.2, 2.0
_CACHED_STUDIES = 8
_LONGEST_GAP_S = 3600.0
"""No saving is counted for longer than this between two snapshots."""
_LONGEST_TEXT = 500


@dataclass(frozen=True)
class Cycle:
    """What the adviser made of one snapshot. If there is an `error`, the rest is empty.

    Attributes:
        advice: The number of the advice, which stays the same while it is `kept`.
        moves: Those that are still to be made, in order.
        loss_mw: At the present settings, as are the counts. With a scope, it is the scope's.
        saved_mwh: On the snapshot's day, by the accepted moves that were made.
    """

    snapshot: str
    error: str = ""
    time: datetime | None = None
    advice: int = 0
    kept: bool = False
    moves: tuple[Setting, ...] = ()
    loss_mw: float = math.nan
    saving_mw: float = math.nan
    violations: int = 0
    insecure_outages: int = 0
    saved_mwh: float = 0.0
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()


class Situation(NamedTuple):
    """The latest snapshot that has advice."""

    deliberation: Deliberation
    advice: Advice
    check: Check
    cycle: Cycle

    @property
    def snapshot(self) -> GridSnapshot:
        return self.deliberation.snapshot


class Adviser:
    """Follows a folder of snapshots, and advises on the newest. It never operates equipment.

    `study` gives the rules for every snapshot. `history` is a SQLite file, without which nothing
    outlasts the process, and `outbox` the folder for accepted moves. `connect` gives a client,
    and is called again if a service is lost. A move is not reversed within `hold_s` unless a limit
    needs that. Advice is stale once its snapshot is `max_age_s` old.

    One thread runs `follow` or `once`. Any may call the other methods.
    """

    def __init__(
        self,
        study: Source,
        folder: str | os.PathLike[str],
        *,
        history: str | os.PathLike[str] | None = None,
        outbox: str | os.PathLike[str] = "outbox",
        connect: Callable[[], Client] = connect,
        hold_s: float = 4 * 3600,
        max_age_s: float = 900,
        time_limit_s: float = 60,
        history_mb: float = 64,
    ) -> None:
        amounts = {"max_age_s": max_age_s, "time_limit_s": time_limit_s, "history_mb": history_mb}
        for name in (name for name, value in amounts.items() if not 0 < value < math.inf):
            raise InputError(name, f"must be a positive number, not {amounts[name]}")
        if not hold_s >= 0:
            raise InputError("hold_s", f"must be 0 or more, not {hold_s}")
        if not Path(folder).is_dir():
            raise InputError(str(folder), "is not a folder")
        if has_rules(study) and str(study).lower().endswith(".toml"):
            check_study_file(Path(str(study)))
        self._source, self._folder, self._connect = study, WatchedFolder(Path(folder)), connect
        self._hold_s, self._max_age_s, self._time_limit_s = hold_s, max_age_s, time_limit_s
        self._adjusted: Callable[[Study], Study] = lambda study: study
        self._history = History(Path(history) if history else None, history_mb * 1e6)
        self._memory, self._outbox = self._history.memory(), Outbox(Path(outbox), self._history)
        self._outbox.recover(max_age_s)
        self._client: Client | None = None
        self._deciding, self._closed = threading.RLock(), threading.Event()
        self._now: Situation | None = None
        self._next: GridSnapshot | None = None
        """The snapshot that is waiting for advice, or being worked on."""
        self._errors: list[Cycle] = []
        self._last_error: Cycle | None = None
        self._looked_s = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """`follow` then ends."""
        self._closed.set()
        self._disconnect()
        self._history.close()

    def once(self) -> Iterator[Cycle]:
        """A cycle for each file that is there, in order, but for those that the history has."""
        for arrival in self._folder.in_order():
            if not self._history.has_seen(arrival.identity):
                if snapshot := self._load(arrival):
                    self._next = snapshot
                    yield self._cycle(snapshot, lambda: False)
                yield from self._reported_errors()

    def follow(self) -> Iterator[Cycle]:
        """A cycle for the newest snapshot, whenever there is a new one, until it is closed."""
        gives_way = True
        while not self._closed.is_set():
            self._look()
            yield from self._reported_errors()
            if not (snapshot := self._next):
                self._closed.wait(_POLL_S)
                continue
            try:
                cycle = self._cycle(snapshot, partial(self._is_superseded, snapshot, gives_way))
            except Superseded:
                gives_way = (
                    False  # If snapshots come faster than searches end, some must still end.
                )
                continue
            gives_way = True
            if not self._closed.is_set():
                yield cycle
            self._closed.wait(_RETRY_S if cycle.error else 0)

    def try_moves(
        self, advice: int, settings: Mapping[str, float] | None = None, *, outages: bool = True
    ) -> Check:
        """Solve the latest snapshot with only these of the advice's moves, at these settings."""
        now = self._situation(advice)
        return now.deliberation.check(with_selection(now.advice, now.snapshot, settings), outages)

    def accept(
        self, advice: int, settings: Mapping[str, float] | None = None, *, by: str, reason: str = ""
    ) -> Path:
        """Write the moves, or a selection as `try_moves` takes it, to a file in the outbox.

        It is refused if the advice is stale or decided, or if the moves would do harm.
        """
        now = self._undecided(advice)
        chosen = with_selection(now.advice, now.snapshot, settings)
        if not chosen.moves:
            raise InputError("settings", "there are no moves to accept")
        if (check := now.deliberation.check(chosen)).harm:
            raise InputError("settings", f"these moves would do harm: {some(check.harm)}")
        chosen = dataclasses.replace(with_targets(chosen, now.advice, check), decision="accepted")
        with self._deciding:
            if self._undecided(advice) is not now:
                raise InputError("advice", "a new snapshot has come meanwhile: look at it again")
            ends = {key_of(m): [m.before, m.after, now.snapshot.time_s] for m in chosen.moves}
            details = "; ".join(map(describe_move, chosen.moves))
            with self._outbox.delivering(advice, moves_text(chosen)) as path:
                accepted = self._memory.accepted | ends
                self._decide(by, "accepted", details, reason, advice=chosen, accepted=accepted)
                self._now = now._replace(advice=chosen, check=check)
        return path

    def reject(self, advice: int, *, by: str, reason: str) -> None:
        with self._deciding:
            now = self._undecided(advice, may_be_stale=True)
            if not reason.strip():
                raise InputError("reason", "is needed, to reject advice")
            rejected = dataclasses.replace(now.advice, decision="rejected")
            details = "; ".join(map(describe_move, rejected.moves))
            self._decide(by, "rejected", details, reason, advice=rejected)
            self._now = now._replace(advice=rejected)

    def lock(self, control: str, locked: bool = True, *, by: str, reason: str = "") -> None:
        """Keep a control from moving, or free it, and advise again. Give its name or its key."""
        with self._deciding:
            snapshot, locks = self._next or self._situation().snapshot, dict(self._memory.locked)
            column = snapshot.study._resolved.control_numbers.get(control, snapshot.column(control))
            if locked and column is not None:
                device = snapshot.study._resolved.devices[column]
                words = f"{snapshot.study.controls.names[column]} {device.name or device.id}"
                locks[snapshot.keys[column]] = words
            elif keys := [
                k for k in locks if k == control or column == snapshot.column(k) is not None
            ]:
                words = ", ".join(locks.pop(key) for key in keys)
            else:
                raise InputError(
                    "control", f"{control[:80]!r} is not a {'' if locked else 'locked '}control"
                )
            advice = self._memory.advice and dataclasses.replace(self._memory.advice, found_s=0.0)
            self._decide(
                by, "locked" if locked else "unlocked", words, reason, locked=locks, advice=advice
            )
            self._next = copy.copy(snapshot)

    def _why_stale(self) -> str:
        """Empty if the latest advice may be accepted."""
        if (now := self._now) is None:
            return "there is no advice yet"
        if (waiting := self._next) is not None:
            is_new = waiting.arrival != now.snapshot.arrival
            return "a newer snapshot has no advice yet" if is_new else "the locks have changed"
        if time.time() - now.snapshot.time_s > self._max_age_s:
            return f"its snapshot is more than {self._max_age_s / 60:g} minutes old"
        return ""

    def _situation(self, advice: int | None = None) -> Situation:
        if (now := self._now) is None:
            raise InputError("advice", "there is none yet")
        if advice not in (None, now.advice.number):
            raise InputError("advice", f"{advice} has been replaced by advice {now.advice.number}")
        return now

    def _undecided(self, advice: int, may_be_stale: bool = False) -> Situation:
        now = self._situation(advice)
        for decision in self._history.decisions(advice):
            raise InputError(
                "advice", f"{advice} was already {decision.action} by {decision.person}"
            )
        if not may_be_stale and (why := self._why_stale()):
            raise InputError("advice", f"{advice} is stale, since {why}")
        return now

    def _decide(self, by: str, action: str, details: str, reason: str, **changes: Any) -> None:
        """Nothing changes unless the decision is on disk."""
        for name, text in ("by", by), ("reason", reason):
            if len(text) > _LONGEST_TEXT:
                raise InputError(name, f"may have {_LONGEST_TEXT} characters at most")
        if not by.strip():
            raise InputError("by", "is needed: give your name")
        number = changes["advice"].number if action in ("accepted", "rejected") else None
        texts = (each.strip().encode(errors="replace").decode() for each in (by, details, reason))
        decision = Decision(time.time(), next(texts), action, number, next(texts), next(texts))
        self._history.add(decision, dataclasses.replace(self._memory, **changes))
        vars(self._memory).update(changes)

    def _look(self) -> None:
        """Load the newest file that is whole and good, if there is a new one."""
        if time.monotonic() < self._looked_s + _POLL_S:
            return
        try:
            waiting = self._folder.waiting()
        except InputError as error:  # A shared folder may come back.
            waiting = []
            if not (self._last_error and self._last_error.error == str(error)):
                self._errors.append(self._failed("", str(error)))
        for number, arrival in enumerate(waiting):
            self._folder.take(arrival)
            if snapshot := self._load(arrival):
                self._folder.pass_over(waiting[number:], arrival)
                with self._deciding:
                    self._next = snapshot
                break
        self._looked_s = time.monotonic()

    def _is_superseded(self, snapshot: GridSnapshot, gives_way: bool) -> bool:
        if gives_way:
            self._look()
        return self._next is not snapshot or self._closed.is_set()

    def _load(self, arrival: Arrival) -> GridSnapshot | None:
        """None if the file is bad, or has changed while it was read."""
        try:
            study = self._adjusted(load_snapshot(self._source, arrival.path))
        except VarflowError as error:
            if Arrival.of(arrival.path) == arrival:
                self._errors.append(self._failed(arrival.path.name, str(error), arrival.identity))
            return None
        is_repeat = arrival.identity == self._memory.file
        snapshot = GridSnapshot(arrival, study, self._memory.stated)
        snapshot.time_s = self._memory.time_s if is_repeat else snapshot.time_s
        return snapshot if Arrival.of(arrival.path) == arrival else None

    def _reported_errors(self) -> Iterator[Cycle]:
        while self._errors:
            yield self._errors.pop(0)

    def _failed(self, name: str, error: str, file: str = "") -> Cycle:
        name, error = (text.encode(errors="replace").decode() for text in (name, error))
        with self._deciding, suppress(ServiceError):
            self._history.add(PastCycle(time.time(), name, file, error), self._memory)
        self._last_error = Cycle(name, error)
        return self._last_error

    def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    def _cycle(self, snapshot: GridSnapshot, is_superseded: Callable[[], bool]) -> Cycle:
        """If a service fails, the snapshot stays as the next to work on."""
        started = time.monotonic()
        try:
            if self._client is None:
                self._client = self._connect()
                self._client._services.cache_studies = _CACHED_STUDIES
            snapshot.lock(self._memory.locked)
            deliberation = Deliberation(self._client, snapshot, self._memory)
            with self._deciding:
                self._memory.observe(snapshot, deliberation.present)
            saved_mw = deliberation.saved_mw()
            advice, check = deliberation.conclude(self._hold_s, self._time_limit_s, is_superseded)
        except VarflowError as error:
            if isinstance(error, ServiceError):
                self._disconnect()
            elif self._next is snapshot:
                self._next = None
            return self._failed(snapshot.name, str(error))
        with self._deciding:
            return self._publish(deliberation, advice, check, saved_mw, time.monotonic() - started)

    def _publish(
        self,
        deliberation: Deliberation,
        advice: Advice,
        check: Check,
        saved_mw: float,
        seconds: float,
    ) -> Cycle:
        memory, snapshot, present = self._memory, deliberation.snapshot, deliberation.present
        if kept := bool(memory.advice and memory.advice.number == advice.number):
            assert memory.advice  # It may have been rejected meanwhile.
            advice = dataclasses.replace(advice, decision=memory.advice.decision)
        record, warnings = None, snapshot.study.warnings
        if (file := snapshot.arrival.identity) != memory.file:
            hours = min(max(snapshot.time_s - memory.time_s, 0.0), _LONGEST_GAP_S) / 3600
            figures = own_losses(present), check.saving_mw, hours * (saved_mw + memory.saved_mw) / 2
            record = PastCycle(snapshot.time_s, snapshot.name, file, "", *figures)
        memory.file, memory.stated, memory.time_s = file, snapshot.stated, snapshot.time_s
        memory.advice, memory.saved_mw, saved_mwh = advice, saved_mw, math.nan
        try:
            self._history.add(record, memory)
            saved_mwh = self._history.saved_mwh(start_of_day(snapshot.time_s))
        except ServiceError as error:
            warnings += (f"this cycle is not recorded, since {error}",)
        cycle = Cycle(
            snapshot=snapshot.name,
            time=datetime.fromtimestamp(snapshot.time_s, UTC),
            advice=advice.number,
            kept=kept,
            moves=advice.moves,
            loss_mw=own_losses(present),
            saving_mw=check.saving_mw,
            violations=sum(not each.outage for each in present.violations),
            insecure_outages=sum(not each.secure for each in present.outages),
            saved_mwh=saved_mwh,
            seconds=seconds,
            warnings=warnings,
        )
        self._now, self._last_error = Situation(deliberation, advice, check, cycle), None
        self._next = None if self._next is snapshot else self._next
        return cycle


def start_of_day(time_s: float) -> float:
    midnight = datetime.fromtimestamp(time_s).replace(hour=0, minute=0, second=0, microsecond=0)
    return midnight.timestamp()
