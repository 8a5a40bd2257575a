"""Bare cases: what the advice saves, and what its plan adds in violations and in time."""

import argparse
import os
import threading
import time

import numpy as np

import varflow
from benchmarks.auto import job
from benchmarks.measuring import against, heading, print_machine, row
from benchmarks.service import connected
from benchmarks.workloads import case_path
from optimizer_service.explain.plan import make_plan
from optimizer_service.monitor import Monitor
from optimizer_service.problem.reactive import ReactiveProblem

CASES = (
    *("case24_ieee_rts", "case30", "case57", "case60nordic", "case_RTS_GMLC", "case118"),
    *("case_ACTIVSg200", "case_ACTIVSg500", "case1354pegase", "case2383wp", "case3012wp"),
    "case6470rte",
)
MOST_JOB_S = 30.0
MOST_ADDED_PU = 0.02
MOST_PLANNING_SHARE = 0.5


def added_pu(client: varflow.Client, study: varflow.Study, steps: list[dict[str, float]]) -> float:
    """How far the summed violation rises above its present value, with Q limits on."""
    settings = dict(zip(study.controls.names, study.controls.present.tolist(), strict=True))
    states = [list((settings := settings | step).values()) for step in ({}, *steps)]
    total = client.evaluate(study, np.array(states), q_limits=True).total_violation_pu
    return float(np.nan_to_num(total, nan=np.inf, posinf=np.inf).max() - total[0])


def planning_s(client: varflow.Client, study: varflow.Study, result: varflow.Result) -> float:
    problem = ReactiveProblem(study.export(), client._services.evaluators())
    problem.begin(Monitor(threading.Event()))
    started = time.perf_counter()
    make_plan(problem, problem.controls.present, result.vector, in_a_hurry=lambda: False)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="MATPOWER's cases, by name")
    cases = parser.parse_args().cases
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # As in the optimizer.
    print_machine("casadi")
    with connected() as (client, _):
        heading(
            "Bare cases",
            *("Case", "Present, MW", "Advised, MW", "Violations left", "Correcting, MW", "Job, s"),
            *("Plan adds, p.u.", "Case order adds", "Planning / the rest"),
        )
        for name in cases:
            study = varflow.load_study(case_path(name))
            result, seconds = job(client, study)
            planning = planning_s(client, study, result)
            by_plan = added_pu(client, study, [step.settings for step in result.plan])
            by_case = added_pu(client, study, [{m.name: m.after} for m in result.moves])
            row(
                name,
                f"{result.before.loss_mw:.3f}",
                f"{result.loss_mw:.3f}",
                len(result.inherited),
                f"{result.mending_cost_mw:.2f}",
                against(seconds, most=MOST_JOB_S),
                against(round(by_plan, 4), most=MOST_ADDED_PU),
                f"{by_case:.2f}",
                against(planning / (seconds - planning), most=MOST_PLANNING_SHARE),
            )


if __name__ == "__main__":
    main()
