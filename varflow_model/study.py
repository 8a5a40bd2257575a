"""A study as it is stated: a grid, its controls, its limits and its objective."""

import dataclasses
from dataclasses import dataclass

from varflow_model.control_kinds import Control
from varflow_model.errors import InputError
from varflow_model.grid import Grid
from varflow_model.limits import Allowance, Limits, Security
from varflow_model.objective import Objective
from varflow_model.participation import Slack
from varflow_model.selection import Selection


@dataclass(frozen=True)
class Growth:
    """The direction in which load grows for a loadability margin."""

    bus: int | None = None
    p_only: bool = False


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

    def __post_init__(self) -> None:
        for name in "load_scale", "generation_scale":
            if not 0 <= (scale := getattr(self, name)) < 1e6:
                raise InputError(name, f"must be finite and 0 or more, not {scale}")

    @property
    def needs_margin(self) -> bool:
        return self.objective.loadability > 0 or self.limits.min_margin_mw is not None
