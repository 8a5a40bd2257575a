"""What an outage of two branches costs, beside one of a single branch in the same run."""

import time

import numpy as np

from benchmarks import workloads
from benchmarks.measuring import against, figure, heading, print_machine, row
from varflow_model.limits import Contingency, Security


def main() -> None:
    print_machine()
    title = "Sweeps with Q limits, microseconds an outage. A pair is two branches at random."
    heading(title, "Buses", "Single", "Pair", "Pair / single")
    for buses in 118, 1354, 9241:
        workload = workloads.near(buses, 1)
        singles = workload.evaluator(security=Security("all"))
        names, present = [o.name for o in singles.resolved.outages], workload.study.controls.present
        rng, count = np.random.default_rng(0), min(len(names), 2000)
        pairs = (rng.choice(names, 2, replace=False).tolist() for _ in range(count))
        sets = tuple(Contingency(str(n), tuple(pair)) for n, pair in enumerate(pairs))
        doubles = workload.evaluator(security=Security(contingencies=sets))
        sample, spent = np.sort(rng.choice(len(names), count, replace=False)), []
        for evaluator, chosen in [(singles, sample), (doubles, None)] * 3:
            started = time.perf_counter()
            evaluator.sweep(present, chosen, None)
            spent.append(1e6 * (time.perf_counter() - started) / count)
        single, pair = min(spent[::2]), min(spent[1::2])
        row(
            buses,
            figure(single),
            figure(pair),
            against(pair / single, most=2),
        )


if __name__ == "__main__":
    main()
