"""A study as the services see it, for tests of their parts."""

from varflow_api.codec import decode
from varflow_model.resolved import ResolvedStudy
from varflow_model.study import StudyDefinition


def definition_of(study):
    return decode(study.export(), StudyDefinition)


def resolve(study):
    return ResolvedStudy(definition_of(study))
