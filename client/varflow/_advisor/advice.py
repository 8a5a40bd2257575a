"""The standing advice: moves that were found on one snapshot, and are tried on the next."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from google.protobuf.json_format import MessageToDict, ParseDict

from varflow._advisor.snapshot import GridSnapshot, key_of
from varflow_api.advice import PlanStep
from varflow_api.codec import decode, encode
from varflow_api.search import Setting, describe_settings
from varflow_api.v1 import search_pb2
from varflow_model.arrays import Floats

_NEAR = 0.25
"""A setting within this share of a move from either end of it is at that end."""


def is_near(value: float, end: float, other_end: float) -> bool:
    return abs(value - end) <= _NEAR * abs(end - other_end)


@dataclass(frozen=True)
class Advice:
    """The figures are those of the snapshot that it was last searched for.

    Attributes:
        moves: Those that are still to be made, in the order of the plan.
        loss_mw: With them made.
        left: The keys of the notable violations that they do not correct.
        conceded_pu: The sizes of any violations that the search let grow, to correct others.
        is_begun: Some of its moves have been made.
        decision: Empty, or else "accepted" or "rejected".
    """

    number: int
    moves: tuple[Setting, ...]
    plan: tuple[PlanStep, ...]
    found_s: float = 0.0
    loss_mw: float = 0.0
    saving_mw: float = 0.0
    left: list[str] = field(default_factory=list)
    conceded_pu: dict[str, float] = field(default_factory=dict)
    is_begun: bool = False
    decision: str = ""

    def vector(self, snapshot: GridSnapshot) -> Floats:
        """The advice must be on that snapshot."""
        vector, columns = (
            snapshot.study.controls.present.copy(),
            snapshot.study._resolved.control_numbers,
        )
        for move in self.moves:
            vector[columns[move.name]] = move.after
        return vector

    def on(self, snapshot: GridSnapshot) -> Self | None:
        """Without the moves that are made. None if a device is out, or has gone elsewhere."""
        controls, renamed, settings = snapshot.study.controls, {}, {}
        for move in self.moves:
            if (i := snapshot.column(key_of(move))) is None:
                return None
            if _is_made(move, snapshot, i):
                continue
            if not is_near(controls.present[i], move.before, move.after):
                return None
            renamed[move.name], settings[controls.names[i]] = controls.names[i], move.after
        begun = self.is_begun or len(renamed) < len(self.moves)
        return dataclasses.replace(self._renamed(renamed), is_begun=begun).with_settings(
            snapshot, settings
        )

    def with_settings(self, snapshot: GridSnapshot, settings: Mapping[str, float]) -> Self:
        """With only these of its moves, each to the setting given."""
        moves = tuple(
            dataclasses.replace(move, after=settings[move.name])
            for move in self.moves
            if move.name in settings
        )
        advice = dataclasses.replace(self, moves=moves)._renamed({name: name for name in settings})
        if not moves:
            return advice
        resolved = snapshot.study._resolved
        described = describe_settings(resolved, advice.vector(snapshot))
        return dataclasses.replace(
            advice,
            moves=tuple(_explained(described[resolved.control_numbers[m.name]], m) for m in moves),
        )

    def _renamed(self, names: Mapping[str, str]) -> Self:
        """With only the moves of these controls."""
        moves = (dataclasses.replace(m, name=names[m.name]) for m in self.moves if m.name in names)
        plan = (
            dataclasses.replace(
                step,
                settings={names[n]: value for n, value in step.settings.items() if n in names},
                positions={names[n]: value for n, value in step.positions.items() if n in names},
            )
            for step in self.plan
        )
        return dataclasses.replace(
            self, moves=tuple(moves), plan=tuple(s for s in plan if s.settings)
        )

    def stored(self) -> dict[str, Any]:
        return vars(self) | {
            "moves": [MessageToDict(encode(each, search_pb2.Setting())) for each in self.moves],
            "plan": [MessageToDict(encode(each, search_pb2.PlanStep())) for each in self.plan],
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        moves = (decode(ParseDict(each, search_pb2.Setting()), Setting) for each in stored["moves"])
        plan = (decode(ParseDict(each, search_pb2.PlanStep()), PlanStep) for each in stored["plan"])
        fields: dict[str, Any] = {"moves": tuple(moves), "plan": tuple(plan)}
        return cls(**stored | fields)


def _is_made(move: Setting, snapshot: GridSnapshot, column: int) -> bool:
    if move.after != move.before or not move.target:
        return is_near(snapshot.study.controls.present[column], move.after, move.before)
    devices = snapshot.study._resolved.automatic
    targets = devices.target[devices.column == column]
    return all(is_near(each, move.target.after_pu, move.target.before_pu) for each in targets)


def _explained(new: Setting, old: Setting) -> Setting:
    kept = {name: getattr(old, name) for name in ("worth_mw", "mends", "group", "target")}
    return dataclasses.replace(new, **kept)
