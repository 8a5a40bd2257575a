"""Raising a bound while time allows: by larger cliques, then by branch and bound on the taps."""

import heapq
import math
import threading
import time
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from optimizer_service.bound.conic_program import (
    REGULARISATIONS,
    ConicProgram,
    ConicSolution,
)
from optimizer_service.bound.relaxed_network import RelaxedNetwork
from optimizer_service.bound.scope import control_ranges, obstacle
from optimizer_service.bound.semidefinite import SemidefiniteAc
from optimizer_service.monitor import Monitor
from varflow_model.arrays import Floats
from varflow_model.moves import Moves
from varflow_model.resolved import ResolvedStudy

_CLIQUE_SIZES = 2, 3, 4, 6, 8, 10, 12, 14, 16, 20
_MOST_WORK = 4e6
"""Of a relaxation, as `_work` counts it. This bounds its memory."""
_QUICK_WORK = 1e5
_FIRST_PACE_S = 2e-5
"""A hopeful guess at the time for a unit of work, until that has been measured."""
_ITERATIONS = 34
"""About how many Clarabel needs before its duals prove nearly all that they will."""
_CLOSE = 5e-5
"""A gap or a gain below this share of the losses is not worth more work."""
_LEAST_PATIENCE = 8
_POLL_S = 0.05


class BoundBudget(NamedTuple):
    monitor: Monitor
    ends: float
    """By `time.monotonic`."""
    relaxations: float

    @property
    def seconds(self) -> float:
        return 0.0 if self.monitor.is_cancelled else self.ends - time.monotonic()


@dataclass(order=True)
class _Region:
    """Some ranges of the controls. `gains` is about what fixing each would add to the bound."""

    least_mw: float
    ranges: Floats = field(compare=False)
    gains: Floats = field(compare=False)


class _TooSlow(Exception):
    """A relaxation was given up. Its argument is the seconds that it would have taken."""


class _SolverFailed(Exception):
    """What was proven before it still holds."""


class BoundSearch:
    """`least_mw` is always proven. It is +inf if no settings are feasible, and -inf at first."""

    def __init__(
        self, resolved: ResolvedStudy, moves: Moves, reference_mw: float, feasible: bool
    ) -> None:
        """`reference_mw` is the losses at some settings, which may or may not be `feasible`."""
        self._resolved, self._moves = resolved, moves
        self._known_mw = reference_mw if feasible else math.inf
        self._has_negative_losses = reference_mw < 0  # Then a negative bound says something.
        self.least_mw, self.relaxations, self.cut_short = -math.inf, 0, False
        self.reason = ""
        self._setup_s = 0.0
        """Clarabel's time before its first iteration. Nothing can interrupt that."""

    def run(self, budget: BoundBudget) -> None:
        self._budget, self._started = budget, time.monotonic()
        network = RelaxedNetwork(self._resolved, control_ranges(self._moves))
        if reason := obstacle(self._resolved, network.magnitudes[1, : len(network.buses)]):
            self.reason = reason
            return
        # The smallest relaxation has a clique of two nodes for each branch.
        if (least_s := 2**4 * len(network.start) * _FIRST_PACE_S) > max(budget.seconds, _POLL_S):
            self.reason = f"a grid of this size needs {least_s:.2g} s at the very least"
            self.cut_short = True
            return
        try:
            self._branch(self._relax_whole(network))
        except TimeoutError:
            self.cut_short = True
        except _SolverFailed:
            pass
        was_negative = -math.inf < self.least_mw < 0
        if self.least_mw < 0 and _is_passive(self._resolved):
            # So much is known without a proof. Far below it, the relaxation has shown nothing.
            self.least_mw = 0.0 if self.least_mw > -1e-3 else -math.inf
        elif self.least_mw < 0 and self.cut_short and not self._has_negative_losses:
            self.least_mw = -math.inf
        if not self.cut_short:
            self.reason = "the solver could not solve the relaxation accurately enough"
        elif was_negative:
            self.reason = "it was stopped while the bound was still below zero"
        else:
            self.reason = "it was stopped before any relaxation was solved"

    def _relax_whole(self, network: RelaxedNetwork) -> _Region:
        """A quick relaxation first, and then the largest that can end in time."""
        self._report("solving a convex relaxation")
        works = dict[int, float]()
        for size in _CLIQUE_SIZES:  # Finding the cliques of a large grid takes time too.
            works[size] = _work(network, size)
            if works[size] > min(_MOST_WORK, self._budget.seconds / _FIRST_PACE_S):
                break
        self._size = max(size for size in works if size == 2 or works[size] <= _QUICK_WORK)
        best, pace_s = self._relax(network.ranges, -math.inf), _FIRST_PACE_S
        self.least_mw, quick = best.least_mw, self._size
        for size in reversed([s for s in works if works[quick] < works[s] <= _MOST_WORK]):
            if self._is_closed():
                break
            if works[size] * pace_s < self._budget.seconds:
                self._report("solving it with larger cliques")
                self._size = size
                try:
                    best = self._relax(network.ranges, best.least_mw, unless_too_slow=True)
                    self.least_mw = best.least_mw
                    break
                except _TooSlow as slow:
                    self._size, pace_s = quick, slow.args[0] / works[size]
            self.cut_short = True
        return best

    def _branch(self, whole: _Region) -> None:
        """Always split the region with the lowest bound, which is the bound of them all."""
        regions, history = [whole], [whole.least_mw]
        while not self._is_closed() and self.relaxations + 2 <= self._budget.relaxations:
            lowest, slight = regions[0], _CLOSE * abs(self.least_mw)
            stalled = len(history) > _LEAST_PATIENCE and (
                history[-1] - history[len(history) // 2] < slight
            )
            if stalled or not lowest.gains.sum() > slight:
                return
            self._report("branching on the taps' ranges")
            halves = [self._relax(ranges, lowest.least_mw) for ranges in self._halves(lowest)]
            heapq.heapreplace(regions, halves[0])
            heapq.heappush(regions, halves[1])
            self.least_mw = regions[0].least_mw
            history.append(self.least_mw)

    def _halves(self, region: _Region) -> list[Floats]:
        """Between them they hold every setting of the loosest tap, and its present one."""
        tap, moves = int(region.gains.argmax()), self._moves
        lowest, highest = region.ranges[:, tap]
        at = below = above = (lowest + highest) / 2
        if moves.controls.stepped[tap]:
            near = moves.positions.shifted(np.full((3, len(moves.present)), at), [[-1], [0], [1]])
            settings = np.append(near[:, tap], [moves.present[tap], lowest, highest])
            below, above = settings[settings <= at].max(), settings[settings > at].min()
        halves = [region.ranges.copy(), region.ranges.copy()]
        halves[0][1, tap], halves[1][0, tap] = below, above
        return halves

    def _relax(self, ranges: Floats, known_mw: float, unless_too_slow: bool = False) -> _Region:
        if self._budget.seconds <= 2 * self._setup_s:  # Building it takes about as long again.
            raise TimeoutError
        network, program = RelaxedNetwork(self._resolved, ranges), ConicProgram()
        model, base_mva = SemidefiniteAc(program, network, self._size), self._resolved.grid.base_mva
        least_mw, gains = known_mw, np.zeros(ranges.shape[1])
        for regularisation in REGULARISATIONS:
            solution = self._solve(program, regularisation, unless_too_slow)
            with np.errstate(all="ignore"):
                gains[network.taps] = np.nan_to_num(model.looseness(solution))
                least_mw = max(least_mw, base_mva * program.proven_least(solution.duals))
                claimed_mw = base_mva * program.cost @ solution.values
            # Only a first relaxation that proves far less than the solver claims is solved again.
            late = self.cut_short or self._budget.seconds <= self._setup_s
            if self.relaxations or late or least_mw > claimed_mw - abs(claimed_mw) / 10:
                break
        self.relaxations += 1
        return _Region(least_mw, ranges, base_mva * gains.clip(0, 1e9))

    def _solve(
        self, program: ConicProgram, regularisation: float, unless_too_slow: bool
    ) -> ConicSolution:
        """Clarabel stops only between iterations, so one that runs over is left to end alone."""
        solved, stamps, needed_s = Future[ConicSolution](), [time.monotonic()], 0.0

        def must_stop() -> bool:
            nonlocal needed_s
            stamps.append(time.monotonic())
            iteration_s, left_s = stamps[-1] - stamps[-2], self._budget.seconds
            self._setup_s = stamps[1] - stamps[0]
            if unless_too_slow and len(stamps) == 3 and _ITERATIONS * iteration_s > left_s:
                needed_s = _ITERATIONS * iteration_s
            self.cut_short |= (late := left_s < 1.5 * iteration_s)
            return late or needed_s > 0

        def solve() -> None:
            try:
                solved.set_result(program.solve(must_stop, regularisation))
            except Exception as error:
                solved.set_exception(error)
            except BaseException:  # Clarabel has panicked.
                solved.set_exception(_SolverFailed())

        threading.Thread(target=solve, name="clarabel", daemon=True).start()
        while not wait([solved], _POLL_S).done:
            if self._budget.seconds <= 0:
                raise TimeoutError
        if needed_s:
            raise _TooSlow(needed_s)
        return solved.result()

    def _is_closed(self) -> bool:
        return self.least_mw >= self._known_mw * (1 - _CLOSE)

    def _report(self, phase: str) -> None:
        if math.isfinite(self.least_mw):
            phase += f", with {self.least_mw:,.3f} MW proven"
        monitor, spent = self._budget.monitor, time.monotonic() - self._started
        fraction = max(monitor.progress.fraction, spent / (spent + max(self._budget.seconds, 1e-9)))
        monitor.report(replace(monitor.progress, fraction=fraction, phase=phase))


def _work(network: RelaxedNetwork, largest: int) -> float:
    """A clique of k nodes puts a dense block of about 4 k^4 numbers into each factorisation."""
    return float(sum(len(clique) ** 4 for clique in network.cliques(largest)))


def _is_passive(resolved: ResolvedStudy) -> bool:
    branches = resolved.grid.branches
    return all(branches[column].min(initial=0) >= 0 for column in ("r_pu", "from_g_pu", "to_g_pu"))
