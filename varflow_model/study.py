"""A study as it is stated: a grid, its controls, its limits and its objective."""

import dataclasses
from dataclasses import dataclass

from varflow_model.control_kinds import Control
from varflow_model.errors import InputError
from varflow_model.grid import Grid
from varflow_model.limits import Allowance, Limits, Security
from varflow_model.objective import Objective
from varflow_model.participation import Slack
from varflow_model.regulators import RegulatorAction
from varflow_model.selection import Selection

_LARGEST_LOAD_ERROR = 0.2
"""With a larger standard deviation, some sampled loads would turn into generation."""


@dataclass(frozen=True)
class Growth:
    """The direction in which load grows for a loadability margin."""

    bus: int | None = None
    p_only: bool = False


@dataclass(frozen=True)
class Uncertainty:
    """`v1/study.proto` documents the field."""

    load: float

    def __post_init__(self) -> None:
        if not 0 <= self.load <= _LARGEST_LOAD_ERROR:
            problem = f"must be from 0 to {_LARGEST_LOAD_ERROR}, not {self.load:g}"
            raise InputError("load", f"{problem}: it is a share of each load, not percent")

    def __bool__(self) -> bool:
        return self.load > 0


@dataclass(frozen=True, eq=False)
class StudyDefinition:
    """`v1/study.proto` documents the fields, in its message `Study`."""

    grid: Grid
    controls: tuple[Control, ...] = ()
    limits: Limits = dataclasses.field(default_factory=Limits)
    objective: Objective = dataclasses.field(default_factory=lambda: Objective(loss=1.0))
    load_scale: float = 1.0
    q_limits: bool = False
    loadability: Growth = dataclasses.field(default_factory=Growth)
    security: Security | None = None
    allowances: tuple[Allowance, ...] = ()
    slack: Slack = Slack.SINGLE
    skip_out_of_service: bool = False
    generation_scale: float = 1.0
    scope: Selection | None = None
    regulators: RegulatorAction = RegulatorAction.FROZEN
    uncertainty: Uncertainty | None = None

    def __post_init__(self) -> None:
        for name in "load_scale", "generation_scale":
            if not 0 <= (scale := getattr(self, name)) < 1e6:
                raise InputError(name, f"must be finite and 0 or more, not {scale}")

    @property
    def acts_before_outages(self) -> bool:
        return self.regulators is RegulatorAction.ACTING

    @property
    def acts_after_outages(self) -> bool:
        return bool(self.security and self.security.regulators is RegulatorAction.ACTING)

    @property
    def needs_margin(self) -> bool:
        return self.objective.loadability > 0 or self.limits.min_margin_mw is not None
