"""What a search knows of the outages, so that it can keep to their limits without solving them.

Every voltage limit has a back-off: the furthest that any outage was seen to move that bus from its
base-case voltage. Limits that are reached also get cuts, which follow the controls. Each sweep
brings both up to date.
"""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from optimizer_service.auto.outage_cuts import OutageCut, locate, make_cuts
from optimizer_service.auto.outage_limits import OutageLimits
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_api.sweep import Sweep
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.control_kinds import ControlKind
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind

HELD_PU = LIMIT_TOLERANCE_PU / 4
_MARGIN_PU = 2e-5
_SCREENED_PU = 5e-3
"""An outage is solved at every check once it has come this near to a limit."""
_MODELLED_PU = 0.1
_BINDING_PU = 1e-4
_BUSES_CUT_A_ROUND = 100_000
_OUTAGES_CUT = 6, 40
_CUTS_AN_OUTAGE = 8
_LEAST_EXTRA_PU = 3e-4
# A cut that stays this far below its limit for this many rounds is dropped.
_IDLE_PU, _IDLE_ROUNDS = 2e-3, 5
_FAR_PU, _CLEARANCE_PU = 0.02, 3e-3
_WAY_BACK = 0.06, 0.12, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0


class OutageModel:
    """Arrays are by outage.

    Attributes:
        allowed_pu: Its present violation, which no answer may pass.
        aimed_pu: The same if it is only held, and 0 while the search tries to secure it.
        screened: It is near enough to a limit to be solved at every check.
        binding: It has reached a limit.
    """

    def __init__(self, problem: ReactiveProblem, sparse: bool) -> None:
        """An NLP needs `sparse` cuts, which are less exact."""
        self._make_cuts = partial(make_cuts, problem, sparse=sparse)
        self._problem, baseline = problem, problem.baseline
        self._size, count = len(problem.resolved.grid.buses), len(problem.resolved.outages)
        self.allowed_pu: Floats = baseline.stated[baseline.limits.outages].copy()
        if not baseline.applies:
            self.allowed_pu[:] = np.inf
        self.aimed_pu = self.allowed_pu.copy()
        self.screened: Bools = (self.allowed_pu > 0) & (self.allowed_pu < np.inf)
        self.binding = np.zeros(count, np.bool_)
        self._bus, self._sign = locate(np.arange(2 * self._size), self._size)
        self._offset, self._outage = np.full(2 * self._size, -np.inf), np.zeros(2 * self._size, int)
        self._cuts: list[OutageCut] = []
        self._vm_pu, self._clearance_pu = np.ones(self._size), np.full(count, _CLEARANCE_PU)
        self._beyond, self._worst = np.empty(0), np.empty(0, np.int64)

    @property
    def hoped(self) -> Bools:
        """Insecure now, and still to be secured."""
        return self.aimed_pu < self.allowed_pu

    def hold(self, chosen: Bools) -> None:
        self.aimed_pu[chosen] = self.allowed_pu[chosen]

    def beyond_aim(self, sweep: Sweep) -> Floats:
        """By outage. It is 0 for one that was not solved."""
        excess, aimed = np.zeros(len(self.aimed_pu)), self.aimed_pu[sweep.outages]
        over = sweep.worst_pu > aimed + HELD_PU
        excess[sweep.outages[over]] = sweep.worst_pu[over] - aimed[over]
        return excess

    def limits(self) -> OutageLimits:
        """Without the back-offs that base-case limits make idle, or that a cut replaces."""
        baseline, size = self._problem.baseline, self._size
        band = self._problem.resolved.bounds[ViolationKind.VOLTAGE]
        now = baseline.now[baseline.limits.parts[ViolationKind.VOLTAGE]]
        furthest = np.append(-band.lower - now.clip(max=0), band.upper + now.clip(min=0))
        reach = np.minimum(furthest, self._sign * self._vm_pu[self._bus] + _MODELLED_PU)
        needed = reach + self._offset > self.aimed_pu[self._outage] + HELD_PU
        for cut in self._cuts:
            if cut.limit < 2 * size and self._outage[cut.limit] == cut.outage:
                needed[cut.limit] = False
        rows = self._rows(
            np.flatnonzero(needed), [c for c in self._cuts if self.aimed_pu[c.outage] < np.inf]
        )
        # A held outage has no room now, and may have no control that could make any.
        return rows._replace(offset=rows.offset + _MARGIN_PU * (rows.aimed == 0))

    def learn(
        self,
        vector: Floats,
        vm_pu: Floats,
        sweep: Sweep,
        allowance_pu: Floats,
        caution: float = 0.0,
    ) -> None:
        """With `caution`, nothing is loosened, and a violation counts for that share more."""
        outage, self._vm_pu = sweep.envelope_outage.astype(np.int64), vm_pu
        seen = np.isfinite(sweep.envelope_pu)
        excess = np.full(len(outage), -np.inf)
        excess[seen] = sweep.envelope_pu[seen] + allowance_pu[outage[seen]]
        beyond = np.where(seen, excess - np.where(seen, self.aimed_pu[outage], 0.0), -np.inf)
        swept = np.zeros(len(self.aimed_pu), np.bool_)
        swept[sweep.outages] = True

        voltages = slice(2 * self._size)
        offset = (excess + _extra(beyond, caution))[voltages] - self._sign * vm_pu[self._bus]
        with np.errstate(invalid="ignore"):
            old = self._offset - self.aimed_pu[self._outage]
            tighter = ~(offset - self.aimed_pu[outage[voltages]] < old)
        renewed = seen[voltages] & (tighter | (swept[self._outage] & (not caution)))
        renewed &= beyond[voltages] < 2 * _FAR_PU
        self._offset[renewed], self._outage[renewed] = offset[renewed], outage[voltages][renewed]

        # An outage that leaves a voltage where it was is no nearer its limit than the base case is.
        band = self._problem.resolved.emergency_bounds[ViolationKind.VOLTAGE]
        base = np.append(band.lower - vm_pu, vm_pu - band.upper)
        idle = excess[voltages] < base + HELD_PU
        beyond[voltages][idle & (beyond[voltages] <= HELD_PU)] = -np.inf
        self.screened[outage[beyond > -_SCREENED_PU]] = True
        self.screened |= self.beyond_aim(sweep) > 0
        self._review_cuts(vector, sweep, allowance_pu, swept & (not caution))
        self._beyond, self._worst = beyond, outage

    def add_cuts(self, vector: Floats, sweep: Sweep, caution: float = 0.0, rounds: int = 1) -> None:
        """As many as `rounds` usual calls would, at the point last learned from."""
        room, beyond = (
            rounds * int(np.clip(_BUSES_CUT_A_ROUND // self._size, *_OUTAGES_CUT)),
            self.beyond_aim(sweep),
        )
        reached = np.flatnonzero(self._beyond > (HELD_PU if caution else -_BINDING_PU))
        wanted: dict[int, list[int]] = {
            n: [] for n in np.flatnonzero(beyond == np.inf)[:room].tolist()
        }
        for limit in reached[np.argsort(-self._beyond[reached], stable=True)].tolist():
            if (n := int(self._worst[limit])) in wanted or len(wanted) < room:
                wanted.setdefault(n, []).append(limit)
        self.binding[self._worst[reached]] = self.binding[beyond > 0] = True
        limits = {n: np.array(own[:_CUTS_AN_OUTAGE], np.int64) for n, own in wanted.items()}

        # Far beyond a limit, or where there is no solution, slopes say little about the way back.
        moves = self._problem.moves
        strongest = np.where(moves.controls.kind == ControlKind.TAP, moves.idle, moves.upper)
        harmed = [n for n in limits if beyond[n] + self.aimed_pu[n] - _FAR_PU > self.allowed_pu[n]]
        unsolved = [n for n in limits if beyond[n] == np.inf == self.allowed_pu[n]]
        self._cut_on_the_way(
            vector, moves.present, {n: limits.pop(n) for n in harmed}, self.allowed_pu + _FAR_PU
        )
        hopeless = self._cut_on_the_way(
            vector, strongest, {n: limits.pop(n) for n in unsolved}, self.allowed_pu
        )
        self.aimed_pu[hopeless] = np.inf
        for cut in self._make_cuts(vector, limits, self.aimed_pu) if limits else ():
            cut.offset += float(_extra(self._beyond[cut.limit], caution))
            self._cuts.append(cut)

    def _cut_on_the_way(
        self, vector: Floats, target: Floats, limits: dict[int, Ints], below_pu: Floats
    ) -> Ints:
        """Where each outage first comes below a violation, as in Veinott's supporting hyperplanes.

        Returns those that never do.
        """
        outages = np.array(sorted(limits), np.int64)
        for share in _WAY_BACK:
            if not len(outages):
                break
            point = vector + share * (target - vector)
            near = self._problem.sweeps.some(point, outages).worst_pu < below_pu[outages]
            if wanted := {n: limits[n] for n in outages[near].tolist()}:
                for cut in self._make_cuts(point, wanted, self.aimed_pu):
                    if cut.at_collapse:  # Each time that it comes back, keep further from it.
                        cut.offset += self._clearance_pu[cut.outage]
                        self._clearance_pu[cut.outage] = min(
                            2 * self._clearance_pu[cut.outage], _FAR_PU
                        )
                    self._cuts.append(cut)
            outages = outages[~near]
        return outages

    def _review_cuts(
        self, vector: Floats, sweep: Sweep, allowance_pu: Floats, loosened: Bools
    ) -> None:
        """The limits are not convex, so a cut made far away may pass above the truth: lower it."""
        predicted = self._rows(np.empty(0, np.int64), self._cuts).excess(
            self._vm_pu[None], vector[None]
        )[0]
        worst_pu = np.full(len(loosened), np.inf)
        worst_pu[sweep.outages] = sweep.worst_pu
        for cut, value in zip(self._cuts, predicted.tolist(), strict=True):
            if loosened[cut.outage] and worst_pu[cut.outage] < np.inf:
                most = worst_pu[cut.outage]
                if allowance_pu[cut.outage] < np.inf:
                    most = min(most, sweep.envelope_pu[cut.limit] + allowance_pu[cut.outage])
                if value > most > -np.inf and not cut.at_collapse:
                    cut.offset -= value - most
                idle = value < self.aimed_pu[cut.outage] - _IDLE_PU
                cut.idle_rounds = idle * (cut.idle_rounds + 1)
        self._cuts = [cut for cut in self._cuts if cut.idle_rounds < _IDLE_ROUNDS]

    def _rows(self, back_offs: Ints, cuts: list[OutageCut]) -> OutageLimits:
        outage = np.append(self._outage[back_offs], [cut.outage for cut in cuts]).astype(np.int64)
        limits = np.append(back_offs, [cut.limit for cut in cuts]).astype(np.int64)
        starts = np.cumsum([0] * (len(back_offs) + 1) + [len(cut.controls) for cut in cuts])
        values = np.concatenate([np.empty(0), *(cut.slopes for cut in cuts)])
        columns = np.concatenate([np.empty(0, np.int64), *(cut.controls for cut in cuts)])
        return OutageLimits(
            outage,
            *locate(limits, self._size),
            csr_array((values, columns, starts), shape=(len(outage), self._problem.dimension)),
            np.append(self._offset[back_offs], [cut.offset for cut in cuts]),
            self.aimed_pu[outage],
            self.allowed_pu[outage],
        )


def _extra(beyond_pu: Floats, caution: float) -> Floats:
    return np.where(beyond_pu > 0, caution * np.maximum(beyond_pu, _LEAST_EXTRA_PU), 0.0)
