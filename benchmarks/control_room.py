"""What a control room asks for: few moves, every outage, and a deadline. Use an idle machine."""

import argparse
import dataclasses
import time

import numpy as np

import varflow
from benchmarks.auto import job, peak_gb
from benchmarks.greedy import greedy
from benchmarks.measuring import against, figure, heading, print_machine, row
from benchmarks.outage_check import confirm_outages
from benchmarks.service import Service, connected
from benchmarks.workloads import every_control
from varflow_model.limits import Corrective, ExistingViolations, Range, Security

MOST_LOSSES_MW = {
    "case1354pegase": 1650.0,
    "case_ACTIVSg2000": 1533.0,
    "case_ACTIVSg500": None,
    "case2869pegase": None,
}
EVERY_BRANCH = Security("all", Range(0.9, 1.1))
CORRECTING = dataclasses.replace(EVERY_BRANCH, tolerance=1e-3)
TOLERATING = dataclasses.replace(CORRECTING, existing_violations=ExistingViolations.TOLERATE)


def study_of(name: str, moves: int | None = None, secure: bool = False) -> varflow.Study:
    study = every_control(name, stepped=True)
    limits = dataclasses.replace(study.limits, max_moves=moves)
    return study.replace(q_limits=True, limits=limits, security=EVERY_BRANCH if secure else None)


def few_moves(client: varflow.Client, _: list[Service]) -> None:
    columns = "Case", "Present, MW", "`auto`, MW", "Job, s", "Greedy, MW", "Greedy, s"
    heading("Twenty moves, with Q limits on", *columns)
    for name, most_mw in MOST_LOSSES_MW.items():
        study = study_of(name, 20)
        result, seconds = job(client, study, time_limit_s=29)
        started = time.perf_counter()
        greedy_mw = client.evaluate(study, greedy(client, study, 20)).loss_mw[0]
        verdict = "meets" if result.loss_mw <= (most_mw or greedy_mw) else "MISSES"
        row(
            name,
            f"{result.before.loss_mw:.2f}",
            f"{result.loss_mw:.2f} ({verdict} {most_mw or 'greedy'})",
            against(seconds, most=30),
            f"{greedy_mw:.2f}",
            figure(time.perf_counter() - started),
        )


def _secure_heading(title: str) -> None:
    heading(
        title,
        *("Case", "Present, MW", "Advised, MW", "Job, s", "Ended by"),
        *("Base-case violations", "Insecure outages", "Made worse", "PYPOWER's sample"),
    )


def _secure_row(
    client: varflow.Client, name: str, study: varflow.Study, **options: float
) -> varflow.Result:
    result, seconds = job(client, study, **options)
    states = result.before, result.after
    row(
        name,
        f"{result.before.loss_mw:.2f}",
        f"{result.loss_mw:.2f}",
        figure(seconds),
        result.search.stop_reason.value,
        " to ".join(str(sum(not v.outage for v in each.violations)) for each in states),
        " to ".join(str(sum(not o.secure for o in each.outages)) for each in states),
        len(result.worsened_outages),
        confirm_outages(name, study, result),
    )
    return result


def secure(client: varflow.Client, _: list[Service]) -> None:
    _secure_heading("Every branch outage, with Q limits on")
    _secure_row(client, "case300", study_of("case300", secure=True))
    name = "case_ACTIVSg2000"
    _secure_row(client, name, study_of(name, secure=True), time_limit_s=119)


def tolerant(client: varflow.Client, _: list[Service]) -> None:
    _secure_heading("Twenty moves and every branch outage, with existing violations tolerated")
    name = "case_ACTIVSg2000"
    study = study_of(name, 20).replace(security=TOLERATING)
    result = _secure_row(client, name, study, time_limit_s=29)
    print(f"\nMW saved: {against(result.before.loss_mw - result.loss_mw, least=37)}")


def largest(client: varflow.Client, services: list[Service]) -> None:
    name = "case_ACTIVSg10k"
    _secure_heading("Fifty moves and every branch outage: tolerated, then corrected")
    tolerated, corrected = (
        _secure_row(client, name, study_of(name, 50).replace(security=each), time_limit_s=299)
        for each in (TOLERATING, CORRECTING)
    )
    print(
        f"\nTolerated, MW saved: {against(tolerated.before.loss_mw - tolerated.loss_mw, least=50)}"
    )
    insecure = sum(not outage.secure for outage in corrected.after.outages)
    print(f"Corrected, outages left insecure: {against(insecure, most=48)}")
    print(f"Peak memory of both services, GB: {against(sum(map(peak_gb, services)), most=4)}")


def corrective(client: varflow.Client, _: list[Service]) -> None:
    name = "case_ACTIVSg10k"
    heading("Two corrective moves for each outage", "Controls", "Insecure outages", "Cards", "s")
    for controls in "shunts", "all":
        security = dataclasses.replace(EVERY_BRANCH, corrective=Corrective(2, controls))
        study, started = study_of(name).replace(security=security), time.perf_counter()
        found = client.contingencies(study)
        insecure = sum(not outage.secure for outage in found.outages)
        row(controls, insecure, len(found.corrective), figure(time.perf_counter() - started))


def strict(client: varflow.Client, _: list[Service]) -> None:
    _secure_heading("Fifty moves and every branch outage, with no tolerance")
    name = "case_ACTIVSg10k"
    print(_secure_row(client, name, study_of(name, 50, secure=True), time_limit_s=299).outage_block)


def deadlines(client: varflow.Client, _: list[Service]) -> None:
    columns = "Case", "Method", "Outages", "Limit or cancel at, s", "Late by, s", "Cancel takes, s"
    heading("Time limits and cancels", *columns)
    for name, method, outages, moves, limits in (
        ("case300", "auto", True, None, (2, 10)),
        ("case1354pegase", "pso", True, None, (2, 6)),
        ("case1354pegase", "auto", True, None, (2, 5, 12)),
        ("case_ACTIVSg2000", "auto", False, 20, (2, 6)),
        ("case9241pegase", "auto", False, None, (3, 12)),
    ):
        study = study_of(name, moves, outages)
        client.evaluate(study.replace(security=None), np.empty((0, len(study.controls))))
        for limit in limits:
            late = job(client, study, method=method, time_limit_s=limit)[1] - limit
            job_id = client.submit(study, method=method).job_id
            time.sleep(limit)
            started = time.perf_counter()
            client.cancel_job(job_id)
            list(client.watch_job(job_id))
            row(
                *(name, method, "all" if outages else "none", limit),
                against(round(late, 2), most=max(1, 0.05 * limit)),
                against(time.perf_counter() - started, most=2),
            )


def main() -> None:
    parts = {
        part.__name__: part
        for part in (few_moves, secure, tolerant, deadlines, largest, corrective, strict)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().only
    print_machine("casadi", "pypower")
    with connected() as (client, services):
        for name in chosen:
            parts[name](client, services)


if __name__ == "__main__":
    main()
