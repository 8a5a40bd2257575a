"""N-1 analysis: the control vectors of a batch under the outages of their study."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from powerflow_service.kernel.contingencies import (
    DROP,
    MODE,
    OutageMetric,
    Pairs,
    outage_pairs,
)
from powerflow_service.kernel.data import (
    LEVEL,
    SATURATED_PACE,
    BaseCases,
    Metric,
    Network,
    Pace,
    Scenarios,
)
from powerflow_service.kernel.details import NO_DETAILS
from powerflow_service.kernel.outages import FIXED_Q, OutageState, new_outage_state
from powerflow_service.kernel.rows import solve_rows
from powerflow_service.kernel.state import State
from powerflow_service.prepared import PreparedStudy
from powerflow_service.screening import screen
from powerflow_service.workers import Workers
from varflow_api.cards import Card
from varflow_api.solution import RowStatus
from varflow_api.sweep import Sweep, envelope_starts, worst_of
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.devices import BusMode

_PLAIN_PACE = Pace(steps=4)
_OWN_VIOLATIONS = [OutageMetric.LOW, OutageMetric.HIGH, OutageMetric.OVERLOAD, OutageMetric.DROP]


@dataclass(frozen=True, eq=False)
class AfterOutages:
    outages: Ints
    """Their indexes among the study's."""
    metrics: Floats
    """By `OutageMetric`, vector and outage."""
    voltages: Floats
    """By `VM`, `VA`, `MODE` or `DROP`, vector and outage together, and each bus asked for."""
    allowance_pu: Floats
    """By outage."""
    envelopes: list[Floats]
    """Each thread's `OutageState.envelope`."""
    lost_load_excess_pu: Floats
    """By outage, at the study's own loads. Empty if the study has no limit on that."""
    hunting: Bools = field(default_factory=lambda: np.empty(0, np.bool_))
    """By vector and outage together. Empty, as is the next, unless regulators have acted."""
    settings: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """The same, and then by automatic device."""
    cards: dict[int, Card] = field(default_factory=dict)
    """By vector and outage together: the corrective moves that were made."""

    def worst_limits(self, prepared: PreparedStudy) -> tuple[Floats, Ints]:
        """For the first vector, by outage: the worst violations, and their limits in an envelope.

        There is a row for each part of the envelope, and a last for the neighbours.
        """
        network, metrics = prepared.network, self.metrics[:, 0]
        sizes = np.array([*_OWN_VIOLATIONS, OutageMetric.NEIGHBOUR])
        nodes, branches = len(network.nodes), len(network.branches)
        firsts = np.array([0, nodes, 2 * nodes, 2 * nodes + branches, 0])[:, None]
        return metrics[sizes], _limits(prepared)[firsts + metrics[sizes + 1].astype(np.int64)]

    @cached_property
    def worst_pu(self) -> Floats:
        """Beyond the outage's allowance. Infinite where it has no solution."""
        worst = self.metrics[_OWN_VIOLATIONS].max(axis=0)
        worst[self.metrics[OutageMetric.STATUS] != RowStatus.CONVERGED.value] = np.inf
        over = worst > self.allowance_pu
        return np.asarray(
            np.subtract(worst, self.allowance_pu, out=np.zeros_like(worst), where=over)
        )

    @property
    def neighbour_pu(self) -> Floats:
        """The worst violation outside the scope. Infinite where it has no solution."""
        solved = self.metrics[OutageMetric.STATUS] == RowStatus.CONVERGED.value
        return np.where(solved, self.metrics[OutageMetric.NEIGHBOUR], np.inf)

    @property
    def total_pu(self) -> Floats:
        """The sum of an outage's violations or, if it has an allowance, the same as `worst_pu`."""
        summed = np.isfinite(self.worst_pu) & (self.allowance_pu == 0)
        return np.where(summed, self.metrics[OutageMetric.TOTAL], self.worst_pu)


class RecentBaseCases:
    """The base cases last solved, which with Q limits cost more than several outages do.

    Every call must have the same start and injections. Threads that miss together each solve it.
    """

    def __init__(self) -> None:
        self._last: dict[bool, tuple[bytes, BaseCases]] = {}

    def get(self, prepared: PreparedStudy, workers: Workers, scenarios: Scenarios) -> BaseCases:
        q_limits, key = prepared.network.q_limits, scenarios.vectors.tobytes()
        last = self._last.get(q_limits)
        if last is None or last[0] != key:
            last = self._last[q_limits] = key, find_base_cases(prepared, workers, scenarios)
        return last[1]

    def keep(self, network: Network, scenarios: Scenarios, bases: BaseCases) -> None:
        self._last[network.q_limits] = scenarios.vectors.tobytes(), bases


def solve_outages(
    prepared: PreparedStudy,
    workers: Workers,
    scenarios: Scenarios,
    with_voltages: bool = False,
    outages: Ints | None = None,
    allowance_pu: Floats | None = None,
    buses: Ints | None = None,
    recent: RecentBaseCases | None = None,
    read: Callable[[State], None] | None = None,
    paired_with: Floats | None = None,
) -> AfterOutages:
    """Under every outage, unless some are chosen. Allowances replace the study's, for an envelope.

    A second row of allowances is for the limits outside the scope.
    `with_voltages` keeps every bus's voltage, and `buses` only theirs.
    `read` is shown the lanes as each run of the kernel ends.
    With `paired_with`, each scenario is solved only under the outage in its own place, as if they
    were one vector's outages. It holds their `drops_from`.

    With Q limits, an outage starts from the base case with its generators saturated, since few
    then switch. One that fails from there is solved again with all regulating at first.
    """
    plan, network, resolved = prepared.plan, prepared.network, prepared.resolved
    assert plan is not None
    outages = np.arange(len(resolved.outages)) if outages is None else outages
    allowed = resolved.outage_allowance_pu[outages] if allowance_pu is None else allowance_pu
    allowed = np.atleast_2d(allowed)
    vectors = len(scenarios.vectors) if paired_with is None else 1
    count = vectors * len(outages)
    metrics = np.zeros((len(OutageMetric), count))
    kept = np.arange(len(resolved.grid.buses) if with_voltages else 0) if buses is None else buses
    planes = DROP + 1 if resolved.limits_drops else DROP
    voltages = np.zeros((planes, count, len(kept)))
    find_bases = recent.get if recent else find_base_cases
    by_thread: dict[int, OutageState] = {}

    def outage_state() -> OutageState:
        if (thread := threading.get_ident()) not in by_thread:
            by_thread[thread] = new_outage_state(network, allowance_pu is not None)
        return by_thread[thread]

    def pairs_of(left: Ints) -> Pairs:
        vector, place = np.divmod(left, len(outages))
        vector = vector if paired_with is None else place
        return Pairs(
            vector, outages[place], allowed[0, place], allowed[-1, place], np.ones(len(left))
        )

    @cache
    def bases_with(q_limits: bool) -> BaseCases:
        bases = find_bases(prepared.with_q_limits(q_limits), workers, scenarios)
        if paired_with is not None:
            return bases._replace(drops_from=paired_with)
        return bases._replace(drops_from=drops_from(prepared, workers, scenarios, find_bases))

    def solve(left: Ints, q_limits: bool, pace: Pace) -> None:
        bases, pairs = bases_with(q_limits), pairs_of(left)

        def work(state: State, begin: int, end: int) -> None:
            part, size = slice(begin, end), end - begin
            out = np.empty((len(metrics), size))
            # The kernel writes every bus, so only one slice's voltages are ever held whole.
            solved = np.zeros((planes, size if len(kept) else 0, len(resolved.grid.buses)))
            arguments = outage_state(), scenarios, bases, pace, pairs.some(part), out, solved
            outage_pairs(network, state, plan.outages, *arguments)
            metrics[:, left[part]] = out
            if len(kept):
                voltages[:, left[part]] = solved[:, :, kept]
            if read:
                read(state)

        workers.run(network, len(left), work)

    # Lanes wait for the slowest of their group, so outages of like severity are solved together.
    order = np.argsort(plan.severity[outages], stable=True)
    order = order[~plan.blackout[outages[order]]]
    left = (np.arange(vectors)[:, None] * len(outages) + order).ravel()
    metrics[OutageMetric.STATUS] = RowStatus.DIVERGED.value  # Which a blackout stays.
    if len(left) and prepared.screens and not (len(kept) or read) and paired_with is None:
        bases = bases_with(plan.outages.q_limits or network.q_limits)
        cleared = screen(prepared, workers, scenarios, bases, pairs_of(left), outage_state)
        metrics[OutageMetric.STATUS, left[cleared]] = RowStatus.CONVERGED.value
        left = left[~cleared]
    if plan.outages.q_limits and len(left):
        solve(left, True, SATURATED_PACE)
        left = left[metrics[OutageMetric.STATUS, left] != RowStatus.CONVERGED.value]
    if len(left):
        solve(left, network.q_limits, _PLAIN_PACE)

    if len(kept):
        modes = voltages[MODE].reshape(vectors, len(outages), len(kept))
        modes[modes == 0] = BusMode.DE_ENERGISED
        # A bus that has lost its last regulator is not at a Q limit: it has none.
        for place in np.flatnonzero(np.isinf(plan.severity[outages])).tolist():
            lost = network.buses["row"][plan.actions(outages[place], FIXED_Q)["target"]]
            is_lost = np.isin(kept, lost) & (modes[:, place] != BusMode.DE_ENERGISED)
            modes[:, place][is_lost] = BusMode.PQ
        voltages[:, metrics[OutageMetric.STATUS] != RowStatus.CONVERGED.value] = np.nan
    by_vector = metrics.reshape(len(OutageMetric), vectors, len(outages))
    envelopes = [each.envelope for each in by_thread.values() if len(each.envelope)]
    if allowance_pu is not None and not envelopes:
        envelopes = [new_outage_state(network, True).envelope]
    excess = _lost_load_excess_pu(prepared, outages)
    return AfterOutages(outages, by_vector, voltages, allowed[0], envelopes, excess)


def _lost_load_excess_pu(prepared: PreparedStudy, outages: Ints) -> Floats:
    security, plan = prepared.resolved.study.security, prepared.plan
    if not (security and plan) or security.max_lost_load_mw is None:
        return np.empty(0)
    excess = plan.lost_load_mw[outages] - security.max_lost_load_mw
    return np.asarray(excess.clip(min=0) / prepared.network.base_mva)


def find_base_cases(prepared: PreparedStudy, workers: Workers, scenarios: Scenarios) -> BaseCases:
    network, rows = prepared.network, len(scenarios.vectors)
    start = (
        prepared.start
        if network.q_limits
        else prepared.start._replace(side=np.empty(0), pace=Pace())
    )
    out, metrics = BaseCases.new(rows, len(network.nodes)), np.empty((len(Metric), rows))

    def work(state: State, begin: int, end: int) -> None:
        solve_rows(network, start, state, scenarios, begin, end, metrics, NO_DETAILS, out, False)

    workers.run(network, rows, work)
    return out


def drops_from(
    prepared: PreparedStudy,
    workers: Workers,
    scenarios: Scenarios,
    find: Callable[[PreparedStudy, Workers, Scenarios], BaseCases] = find_base_cases,
) -> Floats:
    """As in `BaseCases`. Generators that saturate after an outage would do so before it too."""
    assert prepared.plan is not None
    if not prepared.resolved.limits_drops:
        return np.empty((0, 0))
    q_limits = prepared.plan.outages.q_limits or prepared.network.q_limits
    bases = find(prepared.with_q_limits(q_limits), workers, scenarios)
    if bases.solved.all():
        return bases.magnitude
    as_stated = find(prepared, workers, scenarios)
    return np.where(bases.solved[:, None], bases.magnitude, as_stated.magnitude)


def to_sweep(prepared: PreparedStudy, after: AfterOutages) -> Sweep:
    """Of the first vector, with the kernel's nodes and branches as the grid's."""
    plan, network, metrics = prepared.plan, prepared.network, after.metrics[:, 0]
    assert plan is not None
    buses, branches = network.buses["row"], network.branches["row"]
    lost = np.isin(plan.lost_by, after.outages)
    sweep = Sweep(
        after.outages,
        metrics[OutageMetric.STATUS].astype(np.uint8),
        metrics[OutageMetric.LOW],
        buses[metrics[OutageMetric.LOW_BUS].astype(np.int64)],
        metrics[OutageMetric.HIGH],
        buses[metrics[OutageMetric.HIGH_BUS].astype(np.int64)],
        metrics[OutageMetric.OVERLOAD],
        np.append(branches, 0)[metrics[OutageMetric.OVERLOAD_BRANCH].astype(np.int64)],
        plan.lost_load_mw[after.outages],
        plan.lost_generators[lost],
        plan.lost_by[lost],
        *(_envelope(prepared, after.envelopes) if after.envelopes else ()),
    )
    sweep = replace(sweep, lost_load_excess_pu=after.lost_load_excess_pu, hunting=after.hunting)
    sweep = replace(sweep, cards=tuple(card for _, card in sorted(after.cards.items())))
    if prepared.resolved.limits_drops:
        drop_bus = buses[metrics[OutageMetric.DROP_BUS].astype(np.int64)]
        sweep = replace(sweep, drop_pu=metrics[OutageMetric.DROP], drop_bus=drop_bus)
    if prepared.resolved.scope.is_stated:
        limit = _limits(prepared)[metrics[OutageMetric.NEIGHBOUR_LIMIT].astype(np.int64)]
        sweep = replace(sweep, neighbour_pu=metrics[OutageMetric.NEIGHBOUR], neighbour_limit=limit)
    return sweep


def _limits(prepared: PreparedStudy) -> Ints:
    """For each entry of the kernel's envelope, its index in a sweep's."""
    buses, branches = prepared.network.buses["row"], prepared.network.branches["row"]
    starts, parts = envelope_starts(prepared.resolved.grid), (buses, buses, branches, buses)
    return np.concatenate([start + rows for start, rows in zip(starts[:-1], parts, strict=True)])


def _envelope(prepared: PreparedStudy, envelopes: list[Floats]) -> tuple[Floats, Ints]:
    network, lanes = prepared.network, np.concatenate(envelopes, axis=2)
    excess, outage = worst_of(lanes[:, 0].T, lanes[:, 1].T)
    is_bus = network.nodes["kind"] != LEVEL
    is_real = np.concatenate([is_bus, is_bus, np.ones(len(network.branches), np.bool_), is_bus])
    kept, starts = np.flatnonzero(is_real[: len(excess)]), envelope_starts(prepared.resolved.grid)
    whole = np.full(starts[-1 if prepared.resolved.limits_drops else -2], -np.inf)
    first, limits = np.zeros(len(whole), np.int64), _limits(prepared)[kept]
    whole[limits], first[limits] = excess[kept], outage[kept]
    return whole, first
