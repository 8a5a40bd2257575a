"""Whether methods differ by more than chance: Mann-Whitney U tests, with Holm's correction."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from varflow_api.search import TrialResult
from varflow_model.arrays import Floats

SIGNIFICANCE = 0.05
_SAME_OBJECTIVE = 1e-6
"""A share. Settings are rounded about this finely, so closer objectives are ties."""


@dataclass(frozen=True)
class RankTest:
    """Of two methods, by their labels. A trial outside the limits ranks below all within them.

    Attributes:
        win_share: How often a trial of the first beats one of the second, with ties as halves.
        p_value: Two-sided, for this pair alone.
        adjusted_p_value: Allowing for the number of pairs in the comparison.
    """

    first: str
    second: str
    win_share: float
    p_value: float
    adjusted_p_value: float


def rank_tests(trials: Mapping[str, Sequence[TrialResult]]) -> tuple[RankTest, ...]:
    from scipy.stats import mannwhitneyu  # It takes half a second to load.

    pairs, shares, p_values = list(combinations(trials, 2)), [], []
    for first, second in pairs:
        ours, theirs = np.split(_levels([*trials[first], *trials[second]]), [len(trials[first])])
        test = mannwhitneyu(theirs, ours)
        shares.append(float(test.statistic) / (len(ours) * len(theirs)))
        p_values.append(1.0 if math.isnan(test.pvalue) else float(test.pvalue))
    figures = zip(pairs, shares, p_values, _holm(np.array(p_values)).tolist(), strict=True)
    return tuple(RankTest(*pair, share, p, adjusted) for pair, share, p, adjusted in figures)


def _levels(trials: Sequence[TrialResult]) -> Floats:
    """Whole numbers in the order of the trials' objectives, which are equal for ties."""
    levels, level, floor = np.full(len(trials), float(len(trials))), -1, -math.inf
    for objective, i in sorted((t.objective, i) for i, t in enumerate(trials) if t.feasible):
        if objective - floor > _SAME_OBJECTIVE * abs(objective):
            level, floor = level + 1, objective
        levels[i] = level
    return levels


def _holm(p_values: Floats) -> Floats:
    order, adjusted = np.argsort(p_values), np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)
