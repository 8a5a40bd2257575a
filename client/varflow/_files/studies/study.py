"""The study that users hold."""

import copy
import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from varflow._files.fixed import Fixed
from varflow._files.studies.building import build_study
from varflow._files.studies.content import StudyContent
from varflow_api.codec import encode
from varflow_api.v1 import study_pb2
from varflow_model.arrays import read_only
from varflow_model.controls import Controls
from varflow_model.grid import Grid
from varflow_model.limits import ExistingViolations, Limits, Security
from varflow_model.objective import Objective
from varflow_model.participation import Slack
from varflow_model.regulators import RegulatorAction
from varflow_model.selection import Selection
from varflow_model.study import Growth


class Study(StudyContent, Fixed):
    """A grid with its controls, limits and objective. Get one from `load_study`.

    It is read-only: `replace` gives a changed copy.

    Attributes:
        name: The bundled name or the file's name.
        assumptions: The defaults that were chosen for the user, in words.
        warnings: What the file's reader or the model approximated or left out, and values
            that may be in the wrong unit.
    """

    _INSTEAD = "study.replace({}=...)"

    @classmethod
    def _of(cls, content: StudyContent) -> "Study":
        """Without checking the content again, which takes long on a large grid."""
        if isinstance(content, cls):
            return content
        study = cls.__new__(cls)
        vars(study).update(vars(content))
        return study

    def replace(self, **keys: Any) -> "Study":
        """A copy with other study keys, or another `case`, as `load_study` takes them."""
        case = keys.pop("case", None)
        return Study._of(build_study(self, True, case, keys))

    def export(self) -> study_pb2.Study:
        """The study as the gRPC API's message."""
        return copy.deepcopy(self._message)

    @property
    def grid(self) -> Grid:
        """`base_mva`, and a read-only NumPy table for each kind of device, such as `buses`."""
        grid = copy.copy(self._definition.grid)
        for name, table in vars(grid).items():
            if isinstance(table, np.ndarray):
                vars(grid)[name] = read_only(table)
        return grid

    @property
    def limits(self) -> Limits:
        return self._definition.limits

    @property
    def scope(self) -> Selection | None:
        return self._definition.scope

    @property
    def regulators(self) -> RegulatorAction:
        return self._definition.regulators

    @property
    def preset(self) -> str | None:
        """Its values are in the study's other attributes."""
        return self._preset.name

    @property
    def objective(self) -> Objective:
        return self._definition.objective

    @property
    def security(self) -> Security | None:
        return self._definition.security

    @property
    def loadability(self) -> Growth:
        return self._definition.loadability

    @property
    def load_scale(self) -> float:
        return self._definition.load_scale

    @property
    def generation_scale(self) -> float:
        return self._definition.generation_scale

    @property
    def q_limits(self) -> bool:
        return self._definition.q_limits

    @property
    def slack(self) -> Slack:
        return self._definition.slack

    @property
    def skip_out_of_service(self) -> bool:
        return self._definition.skip_out_of_service

    @property
    def controls(self) -> Controls:
        """`names`, `ids`, `lower`, `upper`, `step`, `stepped` and `present`, in vector order."""
        return self._resolved.controls

    @property
    def outages(self) -> list[str]:
        """The name of each outage that the study lists."""
        return [outage.name for outage in self._resolved.outages]

    def __repr__(self) -> str:
        buses = len(self._definition.grid.buses)
        return f"<Study {self.name!r}: {buses} buses, {len(self.controls)} controls>"

    def _with(self, **changes: Any) -> "Study":
        definition = dataclasses.replace(self._definition, **changes)
        selection = None if "security" in changes else self._selection
        rules: dict[str, Any] = {"_section": self._section, "_selection": selection}
        rules["_preset"] = self._preset
        return Study(self.name, definition, self._case, self.assumptions, **rules)

    def _for_schedule(self) -> "Study":
        """Without the preset's cap on moves, which is for one snapshot."""
        if "limits.max_moves" not in self._preset.replaced:
            return self
        return self._with(limits=dataclasses.replace(self.limits, max_moves=None))

    @cached_property
    def _message(self) -> study_pb2.Study:
        message = encode(self._definition, study_pb2.Study())
        if self.security and self.security.existing_violations is ExistingViolations.CORRECT:
            # A `request_id` is matched by its request's bytes, which must outlast an upgrade.
            message.security.ClearField("existing_violations")
        if not self._definition.acts_before_outages:  # For the same reason, as are the rest.
            message.ClearField("regulators")
        if self.security and not self._definition.acts_after_outages:
            message.security.ClearField("regulators")
        if self.generation_scale == 1:
            message.ClearField("generation_scale")
        return message
