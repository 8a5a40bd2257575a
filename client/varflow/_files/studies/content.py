"""What a study holds, checked. `building.py` makes it, and `Study` shows it to users."""

from contextlib import nullcontext, suppress

from varflow._files.cases import Case
from varflow._files.studies.blocks import ControlSection
from varflow._files.studies.presets import Preset
from varflow_model.errors import InputError
from varflow_model.plausibility import check_units
from varflow_model.resolved import ResolvedStudy
from varflow_model.selection import Selection
from varflow_model.study import StudyDefinition


class StudyContent:
    def __init__(
        self,
        name: str,
        definition: StudyDefinition,
        case: Case,
        assumptions: tuple[str, ...] = (),
        *,
        _section: ControlSection | None = None,
        _selection: Selection | None = None,
        _preset: Preset | None = None,
        _stored: bool = False,
    ) -> None:
        self._definition = definition
        self._case, self._section, self._selection = case, _section, _selection
        self._preset = _preset or Preset()
        self._resolved = ResolvedStudy(definition)
        self.name = name
        self.assumptions = assumptions
        self.warnings = case.warnings + self._resolved.warnings
        # A stored result opens whatever its study held. The services refuse to run that again.
        with suppress(InputError) if _stored else nullcontext():
            self.warnings += check_units(self._resolved)
