"""The results of several searches on one problem: comparisons and fronts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from varflow._results.rank_tests import RankTest, rank_tests
from varflow_api.bound import Bound
from varflow_api.dispatch import DispatchResult
from varflow_api.display import Displayed
from varflow_api.search import Result


@dataclass(frozen=True, eq=False)
class MethodSummary:
    """One method's trials. The objectives are over those that ended feasible: NaN if none did.

    `method` is its label in the comparison. Trials that a stop left unstarted are not counted.
    """

    method: str
    feasible_share: float
    best: float
    mean: float
    worst: float
    deviation: float
    evaluations: int
    seconds: float
    result: Result | DispatchResult = field(repr=False)
    repaired: bool = False

    @classmethod
    def of(cls, result: Result | DispatchResult, label: str = "") -> Self:
        spread = result.search.statistics
        return cls(
            method=label or result.search.options.method,
            feasible_share=spread.feasible_trials / len(result.search.trials),
            best=spread.best,
            mean=spread.mean,
            worst=spread.worst,
            deviation=spread.deviation,
            evaluations=result.evaluations,
            seconds=result.seconds,
            result=result,
            repaired=result.search.repaired,
        )


@dataclass(frozen=True, eq=False)
class Comparison(Displayed):
    """Methods run on equal budgets and seeds: most often feasible first, then by their mean."""

    problem: str
    seed: int
    trials: int
    max_evaluations: int
    methods: tuple[MethodSummary, ...]
    bound: Bound | None = None

    @property
    def repaired(self) -> bool:
        """Whether repair was on for any method. Each of `methods` says if it was for that one."""
        return any(row.repaired for row in self.methods)

    @property
    def gaps(self) -> dict[str, float]:
        """By method: the share of its best result's losses that lies above the bound.

        It is NaN if that result is not within the limits, or if no bound is proven.
        """
        least_mw = self.bound.loss_mw if self.bound else None
        return {
            row.method: 1 - least_mw / row.result.loss_mw
            if least_mw and isinstance(row.result, Result) and row.result.feasible
            else math.nan
            for row in self.methods
        }

    @property
    def tests(self) -> tuple[RankTest, ...]:
        """A rank test for each pair of methods, over all their trials."""
        return rank_tests({row.method: row.result.search.trials for row in self.methods})


def ranked(results: Mapping[str, Result | DispatchResult]) -> tuple[MethodSummary, ...]:
    def key(summary: MethodSummary) -> tuple[float, float]:
        return -summary.feasible_share, math.inf if math.isnan(summary.mean) else summary.mean

    return tuple(sorted(map(MethodSummary.of, results.values(), results), key=key))


@dataclass(frozen=True, eq=False)
class Front(Displayed):
    """A dispatch for each weight, from emission alone to cost alone."""

    points: tuple[DispatchResult, ...]

    @property
    def dominated(self) -> tuple[bool, ...]:
        """For each point, whether another is both cheaper and cleaner: its search fell short."""
        return tuple(
            any(
                other.cost < point.cost - 1e-6 * abs(point.cost)
                and other.emission < point.emission - 1e-6 * abs(point.emission)
                for other in self.points
            )
            for point in self.points
        )
