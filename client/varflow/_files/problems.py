"""The two kinds of problem, for calls that take either."""

from typing import Any

from varflow._files.studies import load_study
from varflow._files.studies.load import Source
from varflow._files.studies.study import Study
from varflow._files.units import Units, load_units, names_units

Problem = Study | Units
ProblemSource = Source | Units


def load_problem(source: Any) -> Problem:
    return load_units(source) if names_units(source) else load_study(source)
