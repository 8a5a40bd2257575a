"""The adviser's figures for Prometheus. They are read when it asks, so an age is never old."""

import time
from collections.abc import Iterator

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from varflow._advisor.adviser import Adviser, Cycle, Situation

_SECONDS = (0.1, 0.3, 1, 3, 10, 30, 60, 120, 300)
_OUTCOMES = "kept", "new", "error"


class AdviserMetrics(Collector):
    def __init__(self, adviser: Adviser) -> None:
        self._adviser, self.registry = adviser, CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._cycles = Counter(
            "varflow_advice_cycles",
            "Snapshots taken, by outcome.",
            ["outcome"],
            registry=self.registry,
        )
        for outcome in _OUTCOMES:
            self._cycles.labels(outcome)
        self._seconds = Histogram(
            "varflow_advice_cycle_seconds",
            "From a loaded snapshot to its advice.",
            buckets=_SECONDS,
            registry=self.registry,
        )
        self.registry.register(self)

    def note(self, cycle: Cycle) -> None:
        self._cycles.labels("error" if cycle.error else "kept" if cycle.kept else "new").inc()
        if not cycle.error:
            self._seconds.observe(cycle.seconds)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        def gauge(name: str, text: str, value: float) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"varflow_advice_{name}", text, value)

        yield gauge(
            "stale", "1 if the advice cannot be accepted.", bool(self._adviser._why_stale())
        )
        if (now := self._adviser._now) is None:
            return
        cycle = now.cycle
        yield gauge(
            "snapshot_age_seconds", "Of the one advised on.", time.time() - now.snapshot.time_s
        )
        yield gauge("losses_watts", "At the present settings.", 1e6 * cycle.loss_mw)
        yield gauge(
            "saving_watts", "What the moves on offer would save.", 1e6 * now.check.saving_mw
        )
        yield gauge("violations", "In the base case, at the present settings.", cycle.violations)
        yield gauge("insecure_contingencies", "At the present settings.", cycle.insecure_outages)
        text = "What the regulating generators could still supply or absorb."
        reserve = GaugeMetricFamily("varflow_advice_reserve_vars", text, labels=["direction"])
        for direction, mvar in zip(("up", "down"), reserve_mvar(now), strict=True):
            reserve.add_metric([direction], 1e6 * mvar)
        yield reserve


def reserve_mvar(now: Situation) -> tuple[float, float]:
    """Up and down, of the scope's regulating generators that have Q limits."""
    resolved, present = now.snapshot.study._resolved, now.deliberation.present
    if not present.converged:
        return np.nan, np.nan
    units, q = resolved.grid.generators, present.generators["q_mvar"]
    counted = resolved.regulation.regulating & resolved.scope.buses[resolved.topology.generator_bus]
    counted &= np.isfinite(units["q_max_mvar"]) & np.isfinite(units["q_min_mvar"])
    room = np.array([units["q_max_mvar"] - q, q - units["q_min_mvar"]])[:, counted].clip(min=0)
    return float(room[0].sum()), float(room[1].sum())
