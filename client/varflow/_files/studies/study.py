"""The study that users hold."""

import dataclasses
from contextlib import suppress
from functools import cached_property
from typing import Any

from varflow._files.cases import Case
from varflow_api.codec import encode
from varflow_api.v1 import study_pb2
from varflow_model.controls import Controls
from varflow_model.errors import InputError
from varflow_model.plausibility import check_units
from varflow_model.resolved import ResolvedStudy
from varflow_model.study import StudyDefinition


class Study:
    """A grid with its controls, limits and objective. Get one from `load_study`.

    Attributes:
        name: The bundled name or the file's name.
        assumptions: The defaults that were chosen for the user, in words.
        warnings: What the file's reader or the model approximated or left out, and values
            that may be in the wrong unit.
    """

    def __init__(
        self,
        name: str,
        definition: StudyDefinition,
        case: Case,
        assumptions: tuple[str, ...] = (),
        *,
        _stored: bool = False,
    ) -> None:
        self._definition = definition
        self._case = case
        self._resolved = ResolvedStudy(definition)
        self.name = name
        self.assumptions = assumptions
        self.warnings = case.warnings + self._resolved.warnings
        # A stored result opens whatever its study held. The services refuse to run that again.
        with suppress(*[InputError] * _stored):
            self.warnings += check_units(self._resolved)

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
        return Study(self.name, definition, self._case, self.assumptions)

    @cached_property
    def _message(self) -> study_pb2.Study:
        return encode(self._definition, study_pb2.Study())
