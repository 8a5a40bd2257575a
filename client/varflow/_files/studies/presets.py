"""`preset = "operations"`: what a control room would choose, for the keys that a study omits.

docs/rules.md gives the reason for each.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from varflow_model.control_kinds import ControlKind
from varflow_model.limits import Limits
from varflow_model.regulators import RegulatorAction
from varflow_model.study import Uncertainty

PresetName = Literal["operations"]

OPERATIONS: dict[str, Any] = {
    "q_limits": True,
    "regulators": RegulatorAction.ACTING,
    "limits.slack_p": False,
    "limits.voltage_margin": 0.01,
    "limits.soft_voltage_margin": True,
    "limits.max_moves": 20,
    "limits.plants_together": True,
    "limits.large_unit_reserve": 0.1,
    "security.tolerance": 0.001,
    "uncertainty.load": 0.01,
}


class MoveRules(NamedTuple):
    """For the keys that a block of controls leaves out."""

    step: float | None = None
    """Only for a device whose file lists no positions."""
    max_change: float | None = None
    move_cost: float = 0.0


OPERATIONS_MOVES = {
    ControlKind.VOLTAGE: MoveRules(step=0.005, max_change=0.02, move_cost=0.02),
    ControlKind.TAP: MoveRules(step=0.00625, max_change=0.05, move_cost=0.02),
    ControlKind.SHUNT: MoveRules(step=1.0, move_cost=0.02),
}


@dataclass(frozen=True)
class Preset:
    """What a study remembers, so that its preset can be applied again after any change."""

    name: PresetName | None = None
    stated: frozenset[str] = frozenset()
    """The keys of `OPERATIONS` that the user has given."""
    replaced: Mapping[str, Any] = field(default_factory=dict)
    """What each key that the preset has set was before that."""

    def noting(self, keys: Mapping[str, Any]) -> "Preset":
        """After the user has given these keys, as a file or `replace` takes them."""
        stated = set(self.stated)
        for key in OPERATIONS:
            section, _, name = key.rpartition(".")
            table = keys.get(section, {}) if section else keys
            table = vars(table) if dataclasses.is_dataclass(table) else table
            if not isinstance(table, Mapping) or table.get(name, True) is None:
                stated.discard(key)
            elif name in table:
                stated.add(key)
        return dataclasses.replace(self, stated=frozenset(stated))

    def removed_from(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        return _with_values(settings, self.replaced)[0] | {"preset": self.name}

    def applied_to(self, settings: Mapping[str, Any]) -> tuple[dict[str, Any], "Preset"]:
        """The settings, with values in place of their key `preset`."""
        name = settings.get("preset")
        values = {
            key: value for key, value in OPERATIONS.items() if name and key not in self.stated
        }
        changed, replaced = _with_values(settings, values)
        changed.pop("preset", None)
        return changed, Preset(name, self.stated, replaced)

    def move_rules(self) -> tuple[MoveRules, ...]:
        """By kind of control."""
        return tuple(OPERATIONS_MOVES[kind] if self.name else MoveRules() for kind in ControlKind)


def _with_values(
    settings: Mapping[str, Any], values: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Also the values that they replace. A study with no outages gets no key of `security`."""
    changed, replaced = {"limits": Limits(), **settings}, {}
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        if section == "uncertainty":  # Its one key is the whole table.
            old = changed.pop(section, None)
            replaced[key] = None if old is None else old.load
            if value is not None:
                changed[section] = Uncertainty(value)
        elif not section:
            replaced[key] = changed.pop(key, None)
            if value is not None:
                changed[key] = value
        elif old := changed.get(section):
            replaced[key] = getattr(old, name)
            changed[section] = dataclasses.replace(old, **{name: value})
    return changed, replaced
