"""A study as the caller of the evaluators holds it."""

from dataclasses import dataclass, field

from varflow_api.v1 import study_pb2

BUS_S = 5e-8
"""Roughly what one bus adds to a power flow."""


@dataclass
class StudyHandle:
    """A study, and what has been learned of it from the evaluators."""

    message: study_pb2.Study
    study_id: str = ""
    skip_outages: bool = False
    """Its rows and solutions are of the base case alone."""
    row_s: float = field(init=False)
    """The time that an evaluator takes for a row: a guess, until one has said."""
    flow_s: float = field(init=False)
    """The same for each power flow of a row that has only some of the outages."""
    resends: int = field(default=0, init=False)
    """How many of the next calls carry the whole study."""

    def __post_init__(self) -> None:
        grid, outages = self.message.grid, count_outages(self.message)
        self.flow_s = BUS_S * max(1, len(grid.buses))
        self.row_s = self.flow_s * (1 + outages * (not self.skip_outages))


def count_outages(study: study_pb2.Study) -> int:
    """Roughly, from the sizes of its lists alone."""
    grid, security = study.grid, study.security
    sizes = {"all": len(grid.branches), "generators": len(grid.generators)}
    sizes |= dict.fromkeys(("loads", "buses"), len(grid.buses))
    sizes["everything"] = sum(sizes.values())
    return sum(sizes.get(name, 1) for name in set(security.outages)) + len(security.contingencies)
