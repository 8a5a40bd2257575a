"""What the adviser carries from one snapshot to the next, and how that restrains its searches."""

import json
from dataclasses import dataclass, field
from datetime import datetime
from itertools import takewhile
from typing import Self

import numpy as np

from varflow._advisor.advice import Advice, is_near
from varflow._advisor.judging import outage_key
from varflow._advisor.snapshot import GridSnapshot, key_of
from varflow_api.search import Restraint
from varflow_api.solution import Solution
from varflow_model.arrays import Floats

_DAY_S = 86400.0
_MOST_STEPS = 200
_CHANGED_PU = 5e-5


@dataclass
class AdviserMemory:
    """Its keys are those of `key_of`, and its times are those of snapshots.

    Attributes:
        file: The identity of the last snapshot, with the time that it `stated`, and its own.
        settings: There, of the controls that have a budget.
        operations: Those seen on `day`, by physical device.
        moved: For each advised move that was made: its direction, as 1 or -1, and when.
        accepted: For each accepted move that has not been seen yet: its two ends, and when.
        made: The same once it has been seen, from where the first of them began.
        saved_mw: What those saved in the last snapshot.
        first_seen_pu: By insecure outage: its worst violation when it became so.
        locked: By control: its device in words.
    """

    file: str = ""
    stated: str = ""
    time_s: float = 0.0
    settings: dict[str, float] = field(default_factory=dict)
    day: str = ""
    operations: dict[str, int] = field(default_factory=dict)
    moved: dict[str, list[float]] = field(default_factory=dict)
    accepted: dict[str, list[float]] = field(default_factory=dict)
    made: dict[str, list[float]] = field(default_factory=dict)
    saved_mw: float = 0.0
    first_seen_pu: dict[str, float] = field(default_factory=dict)
    locked: dict[str, str] = field(default_factory=dict)
    advice: Advice | None = None

    def stored(self) -> str:
        return json.dumps(vars(self) | {"advice": self.advice and self.advice.stored()})

    @classmethod
    def restored(cls, text: str) -> Self:
        fields = json.loads(text)
        return cls(**fields | {"advice": fields["advice"] and Advice.restored(fields["advice"])})

    def observe(self, snapshot: GridSnapshot, present: Solution) -> None:
        """Note what has moved, and what is insecure. Seeing a snapshot twice changes nothing."""
        now = snapshot.time_s
        self.moved, self.accepted, self.made = (
            {
                key: entry
                for key, entry in snapshot.rekeyed(each).items()
                if now - entry[-1] < _DAY_S
            }
            for each in (self.moved, self.accepted, self.made)
        )
        self._count_operations(snapshot)
        self._note_moves(snapshot)
        if present.converged:
            insecure = {
                outage_key(o): o.worst_violation_pu for o in present.outages if not o.secure
            }
            self.first_seen_pu = {
                k: self.first_seen_pu.get(k, size) for k, size in insecure.items()
            }

    def without_made_moves(self, snapshot: GridSnapshot) -> Floats:
        """The settings that the grid would have, had no advice been accepted."""
        vector = snapshot.study.controls.present.copy()
        for key, (origin, *_) in self.made.items():
            if (i := snapshot.column(key)) is not None:
                vector[i] = origin
        return vector

    def allowed_pu(self, snapshot: GridSnapshot, present: Solution) -> dict[str, float]:
        """By insecure outage: the size that its worst violation may grow to."""
        tolerance_pu = snapshot.study.security.tolerance if snapshot.study.security else 0.0
        return {
            key: min(self.first_seen_pu.get(key, np.inf), each.worst_violation_pu) + tolerance_pu
            for each in present.outages
            if (key := outage_key(each)) in self.first_seen_pu
        }

    def held(self, snapshot: GridSnapshot, hold_s: float) -> dict[str, float]:
        """By name: the direction of each recent move, which is not to be reversed."""
        names = snapshot.study.controls.names
        recent = (
            (k, way) for k, (way, when) in self.moved.items() if snapshot.time_s - when < hold_s
        )
        return {names[i]: way for key, way in recent if (i := snapshot.column(key)) is not None}

    def restraint(
        self, snapshot: GridSnapshot, present: Solution, held: dict[str, float]
    ) -> Restraint:
        controls, allowed = snapshot.study.controls, self.allowed_pu(snapshot, present)
        ends = {controls.names[i]: self._reach(snapshot, i, most) for i, most in _budgets(snapshot)}
        lowest, highest = ({name: each[end] for name, each in ends.items()} for end in (0, 1))
        for name, way in held.items():
            now = float(controls.present[snapshot.study._resolved.control_numbers[name]])
            (lowest if way > 0 else highest)[name] = now
        tolerances = {
            each.name: max(allowed[outage_key(each)] - each.worst_violation_pu, 0.0)
            for each in present.outages
            if outage_key(each) in allowed and each.worst_violation_pu < np.inf
        }
        # Each search may use up part of a margin, so one after another would leave none.
        return Restraint(lowest, highest, tolerances, keeps_margins=bool(self.moved))

    def _count_operations(self, snapshot: GridSnapshot) -> None:
        if (day := f"{datetime.fromtimestamp(snapshot.time_s):%Y-%m-%d}") != self.day:
            self.day, self.operations = day, {}
        study, self.settings = snapshot.study, snapshot.rekeyed(self.settings)
        for i, _ in _budgets(snapshot):
            key, now = snapshot.keys[i], float(study.controls.present[i])
            before, self.settings[key] = self.settings.get(key, now), now
            if abs(now - before) > _CHANGED_PU * study._resolved.control_base[i]:
                for device, count in _operations(snapshot, i, before, now).items():
                    self.operations[device] = self.operations.get(device, 0) + count

    def _note_moves(self, snapshot: GridSnapshot) -> None:
        def setting(key: str) -> float:
            return (
                np.nan
                if (i := snapshot.column(key)) is None
                else snapshot.study.controls.present[i]
            )

        advised = {
            key_of(m): [m.before, m.after] for m in (self.advice.moves if self.advice else ())
        }
        for key, (before, after, *_) in (snapshot.rekeyed(advised) | self.accepted).items():
            if before != after and (setting(key) - before) / (after - before) > 0.25:
                self.moved[key] = [np.sign(after - before), snapshot.time_s]
        for key, (before, after, _) in list(self.accepted.items()):
            if is_near(setting(key), after, before):
                self.made[key] = [self.made.get(key, [before])[0], after, snapshot.time_s]
                del self.accepted[key]
        # A device that someone else has moved since no longer saves on our account.
        self.made = {
            key: entry
            for key, entry in self.made.items()
            if np.isnan(setting(key)) or is_near(setting(key), entry[1], entry[0])
        }

    def _reach(self, snapshot: GridSnapshot, i: int, budget: int) -> tuple[float, float]:
        """The lowest and highest setting within the operations that each device has left."""
        controls = snapshot.study.controls
        now = float(controls.present[i])

        def fits(value: float) -> bool:
            needed = _operations(snapshot, i, now, value).items()
            return all(
                not n or self.operations.get(device, 0) + n <= budget for device, n in needed
            )

        if not controls.stepped[i]:
            return (-np.inf, np.inf) if fits(np.inf) else (now, now)
        positions, ends = snapshot.study._resolved.positions[np.array([i])], []
        for way in -1, 1:
            steps = way * np.arange(_MOST_STEPS)[:, None]
            onward = positions.shifted(np.full(steps.shape, now), steps)[:, 0]
            reached = takewhile(fits, dict.fromkeys(onward[way * (onward - now) > 0].tolist()))
            ends.append([now, *reached][-1])
        return ends[0], ends[1]


def _budgets(snapshot: GridSnapshot) -> list[tuple[int, int]]:
    stated = enumerate(snapshot.study._resolved.study.controls)
    return [(i, each.max_operations) for i, each in stated if each.max_operations is not None]


def _operations(snapshot: GridSnapshot, i: int, before: float, after: float) -> dict[str, int]:
    """By physical device, counted as in a schedule."""
    if not snapshot.study.controls.stepped[i]:
        return {snapshot.keys[i]: 1}
    old, new = map(snapshot.positions(i), (before, after))
    return {device: max(abs(new[device] - old[device]), len(old) == 1) for device in old}
