"""Whether some settings do harm, by comparing their solution with that of the present ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from varflow._results.layout.wording import describe_limit
from varflow_api.batch import own_losses
from varflow_api.solution import OutageResult, Solution, Violation
from varflow_model.limits import LIMIT_TOLERANCE_PU

NOTABLE_PU = 1e-3
"""A smaller violation is within an estimator's noise. It starts no search, and reverses no move."""


class Excess(NamedTuple):
    size_pu: float
    text: str
    is_own: bool = True
    """It is within the study's scope."""


def outage_key(outage: OutageResult) -> str:
    return f"outage {outage.id or outage.name}"


def excesses(solution: Solution, base_mva: float) -> dict[str, Excess]:
    """By a key that holds in any snapshot: each violation, and the worst after each outage."""
    if not solution.converged:
        return {"base case": Excess(math.inf, "the power flow has no solution")}
    found = {}
    for outage in (each for each in solution.outages if not each.secure):
        text = f"too much load is lost after losing {outage.id or outage.name}"
        text = describe_limit(outage.violations[0]) if outage.violations else text
        found[outage_key(outage)] = Excess(outage.worst_violation_pu, text)
    own = [each for each in solution.violations if not each.outage]
    for is_own, listed in (True, own), (False, solution.neighbour_violations):
        for violation in sorted(listed, key=lambda each: each.size_pu(base_mva)):
            found[_key(violation)] = Excess(
                violation.size_pu(base_mva), describe_limit(violation), is_own
            )
    return found


def _key(violation: Violation) -> str:
    if violation.outage:
        return f"outage {violation.outage_id or violation.outage}, for the neighbours"
    side = "high" if violation.value > violation.limit else "low"
    return f"{violation.kind} {violation.element_id or violation.element} {side}"


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """A snapshot at its present settings, and with some moves made.

    Attributes:
        harm: The limits that the moves violate anew, or by more than they may, in words.
        outages_checked: `after` has every contingency of the study.
    """

    before: Solution
    after: Solution
    harm: tuple[str, ...]
    outages_checked: bool

    @property
    def saving_mw(self) -> float:
        return own_losses(self.before) - own_losses(self.after)

    def __repr__(self) -> str:
        return f"<Check: {self.saving_mw:.4f} MW saved, {len(self.harm)} limits harmed>"


def harmed(
    before: Mapping[str, Excess], after: Mapping[str, Excess], allowed_pu: Mapping[str, float]
) -> tuple[str, ...]:
    """Worst first. `allowed_pu` has the sizes that some violations may grow to."""
    worse = [
        new
        for key, new in after.items()
        if new.size_pu - LIMIT_TOLERANCE_PU
        > max(before[key].size_pu if key in before else -1.0, allowed_pu.get(key, -1.0))
    ]
    return tuple(each.text for each in sorted(worse, reverse=True))


def notable(found: Mapping[str, Excess]) -> set[str]:
    return {key for key, each in found.items() if each.is_own and each.size_pu >= NOTABLE_PU}
