"""`auto` against a bare Ipopt solve, and on steps and outages. Run it on an idle machine."""

import argparse
import os
import time
from typing import Any

import varflow
from benchmarks.measuring import against, figure, heading, print_machine, row
from benchmarks.service import Service, connected
from benchmarks.workloads import GRIDS, every_control, with_steps
from varflow_model.limits import Security

MOST_SMALL_S = 1.0
MOST_RATIO = 3.0
MOST_STEPPED_S = {2869: 120.0}
MOST_SECURE_S = 60.0
MOST_MEMORY_GB = 4.0


def load(buses: int, stepped: bool) -> varflow.Study:
    """A bundled study, or every control of a larger case."""
    if buses > 118:
        return every_control(GRIDS[buses], stepped)
    return with_steps(
        varflow.load_study(f"ieee{buses}"), stepped * (0.025 if buses == 118 else 0.01)
    )


def job(
    client: varflow.Client, study: varflow.Study, **options: Any
) -> tuple[varflow.Result, float]:
    started = time.perf_counter()
    result = client.optimize(study, **options)
    return result, time.perf_counter() - started


def losses(result: varflow.Result) -> str:
    return f"{result.loss_mw:.4f}" + ("" if result.feasible else " (not feasible)")


def peak_gb(service: Service) -> float:
    return service.peak_mb / 1024


def continuous(client: varflow.Client, sizes: list[int]) -> None:
    from benchmarks.bare_ipopt import least_loss_mw

    least_loss_mw(load(14, False))  # Loads Ipopt.
    columns = "Buses", "Losses, MW", "Job, s", "Bare losses, MW", "Bare, s", "Job / bare"
    heading("Continuous: a whole job, and bare Ipopt with its set-up", *columns)
    for buses in sizes:
        study, small = load(buses, False), buses <= 118
        result, seconds = job(client, study)
        started = time.perf_counter()
        bare_mw, converged = least_loss_mw(study)
        bare_s = time.perf_counter() - started
        row(
            buses,
            losses(result),
            against(seconds, most=MOST_SMALL_S if small else None),
            f"{bare_mw:.4f}" + ("" if converged else " (stopped)"),
            figure(bare_s),
            against(seconds / bare_s, most=MOST_RATIO if buses >= 30 else None),
        )


def stepped(client: varflow.Client, sizes: list[int]) -> None:
    heading("Stepped", "Buses", "Losses, MW", "With no steps, MW", "Job, s")
    for buses in sizes:
        result, seconds = job(client, load(buses, True))
        assert result.continuous
        smooth = f"{result.continuous.loss_mw:.4f}"
        row(buses, losses(result), smooth, against(seconds, most=MOST_STEPPED_S.get(buses)))


def secure(client: varflow.Client) -> None:
    heading("ieee118 against every branch outage", "Losses, MW", "Price, MW", "Set aside", "Job, s")
    result, seconds = job(client, varflow.load_study("ieee118").replace(security=Security("all")))
    assert result.security
    price, aside = f"{result.security.price_mw:.4f}", ", ".join(result.security.set_aside)
    row(losses(result), price, aside or "none", against(seconds, most=MOST_SECURE_S))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, nargs="+", choices=GRIDS, default=list(GRIDS))
    sizes = parser.parse_args().buses
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # As in the optimizer.
    print_machine("casadi")
    with connected() as (client, (evaluator, optimizer)):
        continuous(client, sizes)
        stepped(client, sizes)
        secure(client)
        heading(f"Peak memory, up to {max(sizes):,} buses", "Optimizer, GB", "Evaluator", "Both")
        peaks = peak_gb(optimizer), peak_gb(evaluator)
        row(*map(figure, peaks), against(sum(peaks), most=MOST_MEMORY_GB))


if __name__ == "__main__":
    main()
