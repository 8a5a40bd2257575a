"""The quality gate: it runs `auto` on the documented studies, and fails if any answer is worse.

Each study has the figures that release 4751230 reached on two cores. A study with a time limit
needs an idle machine.
"""

import argparse
import dataclasses
import fnmatch
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import powerio

import varflow
from benchmarks.auto import job, load
from benchmarks.control_room import study_of
from benchmarks.measuring import figure, heading, print_machine, row
from benchmarks.service import connected
from benchmarks.workloads import case_path
from varflow_model.limits import GeneratorQ, Security

MOST_RISE = 1e-4
"""Losses may be this share above the recorded ones."""


class Outcome(NamedTuple):
    """In the order in which answers are ranked. A schedule's losses are in MWh."""

    violations: int
    """In the base case, or the periods that have any."""
    insecure: int
    loss_mw: float

    def is_as_good_as(self, recorded: "Outcome") -> bool:
        """Correcting more violations is better, whatever that costs in losses."""
        return self <= recorded._replace(loss_mw=recorded.loss_mw * (1 + MOST_RISE))


class Check(NamedTuple):
    name: str
    run: Callable[[varflow.Client], Outcome]
    recorded: Outcome


def optimized(study: Callable[[], varflow.Study], client: varflow.Client, **options) -> Outcome:
    result = job(client, study(), **options)[0]
    violations = sum(not violation.outage for violation in result.violations)
    insecure = sum(not outage.secure for outage in result.after.outages)
    if result.worsened_outages and violations >= sum(
        not violation.outage for violation in result.before.violations
    ):
        insecure = len(result.after.outages)  # Only correcting the base case excuses harm.
    return Outcome(violations, insecure, result.loss_mw)


def check(name, study, loss_mw, violations=0, insecure=0, **options) -> Check:
    return Check(name, partial(optimized, study, **options), Outcome(violations, insecure, loss_mw))


def least_losses() -> Iterator[Check]:
    """The table of docs/auto.md."""
    for buses, continuous_mw, stepped_mw in (
        (14, 12.3408, 12.3416),
        (30, 16.0715, 16.0719),
        (57, 24.4533, 24.5186),
        (118, 114.6738, 114.7497),
        (300, 380.2122, 380.63),
        (1354, 1484.2551, 1489.86),
        (2869, 2451.3632, 2460.55),
        (9241, 7002.7544, 7034.82),
    ):
        yield check(f"continuous/{buses}", partial(load, buses, False), continuous_mw)
        yield check(f"stepped/{buses}", partial(load, buses, True), stepped_mw)


def bare_cases() -> Iterator[Check]:
    """The table of docs/advice.md."""
    for name, loss_mw, violations in (
        ("case24_ieee_rts", 48.054, 0),
        ("case30", 2.0449, 1),
        ("case57", 24.510, 0),
        ("case60nordic", 122.687, 3),
        ("case_RTS_GMLC", 152.027, 0),
        ("case118", 114.859, 0),
        ("case_ACTIVSg200", 11.028, 0),
        ("case_ACTIVSg500", 81.023, 0),
        ("case1354pegase", 1491.479, 7),
        ("case2383wp", 571.269, 6),
        ("case3012wp", 598.657, 4),
        ("case6470rte", 2191.761, 10),
    ):
        study = partial(varflow.load_study, case_path(name))
        yield check(f"bare/{name}", study, loss_mw, violations)


def exhaustive() -> Iterator[Check]:
    """Every subset of the nine controls of `ieee14` was tried for these."""

    def study(cap: int) -> varflow.Study:
        whole = load(14, False)
        changes = {"generator_q": GeneratorQ.EXCEPT_SLACK, "max_moves": cap}
        return whole.replace(limits=dataclasses.replace(whole.limits, **changes))

    for cap, loss_mw in (2, 12.8777), (3, 12.5686), (4, 12.3369):
        yield check(f"exhaustive/{cap}", partial(study, cap), loss_mw)


def reference_day() -> Iterator[Check]:
    """case14 with one tap changer and one shunt. The exact optima are within 0.01 MWh of these."""
    scales = [0.55, 0.5, 0.7, 1.0, 1.2, 1.1, 0.8, 0.6, 0.9, 1.25, 1.05, 0.65]
    profile = {"time": [f"{hour:02}:00" for hour in range(12)], "load_scale": scales}

    def scheduled(budgets: tuple[int, int], client: varflow.Client) -> Outcome:
        case = powerio.parse(case_path("case14")).value.to_ppc()
        case["branch"][(case["branch"][:, :2] == [5, 6]).all(axis=1), 8] = 0.95
        case["bus"][8, 5] = 20
        tap = {"branches": ["5-6"], "range": [0.9, 1.1], "step": 0.025}
        shunt = {"buses": [9], "range_mvar": [0, 40], "step_mvar": 10}
        study = varflow.load_study(
            case,
            controls={
                "voltages": {"range": [0.95, 1.1]},
                "taps": [tap | {"max_operations": budgets[0]}],
                "shunts": [shunt | {"max_operations": budgets[1]}],
            },
            limits={"load_voltage": [0.95, 1.1], "generator_q": "except-slack", "slack_p": False},
        )
        result = client.schedule(study, profile)
        return Outcome(sum(not period.feasible for period in result.periods), 0, result.loss_mwh)

    for budgets, mwh in (
        ((0, 0), 117.6401),
        ((2, 1), 117.3275),
        ((4, 3), 117.1887),
        ((8, 6), 116.9472),
        ((99, 99), 116.8417),
    ):
        name = f"day/{budgets[0]}+{budgets[1]}"
        yield Check(name, partial(scheduled, budgets), Outcome(0, 0, mwh))


def few_moves() -> Iterator[Check]:
    for name, cap, loss_mw, violations in (
        ("case118", 10, 125.9196, 0),
        ("case300", 10, 404.9898, 3),
        ("case_ACTIVSg500", 20, 81.78, 0),
        ("case1354pegase", 20, 1641.37, 0),
        ("case_ACTIVSg2000", 20, 1538.31, 0),
        ("case2383wp", 20, 739.5953, 283),
        ("case2869pegase", 20, 2762.43, 0),
        ("case3120sp", 20, 523.0226, 0),
    ):
        study = partial(study_of, name, cap)
        yield check(f"moves/{name}", study, loss_mw, violations, time_limit_s=29)


def outages() -> Iterator[Check]:
    def ieee118() -> varflow.Study:
        return varflow.load_study("ieee118").replace(security=Security("all"))

    def tutorial() -> varflow.Study:
        controls = {"voltages": {"step": 0.005}, "taps": [], "shunts": {"step_mvar": 5}}
        limits = {"voltage_margin": 0.005, "max_moves": 8}
        keys = {"controls": controls, "limits": limits, "security": {"outages": "all"}}
        return varflow.load_study(case_path("case_ACTIVSg500"), q_limits=True, **keys)

    yield check("outages/ieee118", ieee118, 116.2818, insecure=1)
    yield check("outages/tutorial", tutorial, 91.5271, insecure=39)
    for name, cap, limit_s, loss_mw, violations, insecure in (
        ("case300", None, 119, 388.86, 0, 47),
        ("case_ACTIVSg2000", None, 119, 1406.87, 0, 1),
        ("case_ACTIVSg500", 20, 59, 84.3937, 0, 0),
        ("case1354pegase", 20, 59, 1661.5874, 0, 1991),
        ("case_ACTIVSg2000", 20, 29, 1589.3783, 0, 1),
        ("case2383wp", 20, 59, 739.5953, 283, 2896),
        ("case2746wop", 20, 59, 347.3830, 0, 9),
    ):
        study, label = partial(study_of, name, cap, True), f"outages/{name}/{cap or 'any'}"
        yield check(label, study, loss_mw, violations, insecure, time_limit_s=limit_s)


def main() -> None:
    groups = least_losses, bare_cases, exhaustive, reference_day, few_moves, outages
    checks = [each for group in groups for each in group()]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["*"], help='patterns, such as "moves/*"')
    patterns = parser.parse_args().names
    if not (chosen := [c for c in checks if any(fnmatch.fnmatch(c.name, p) for p in patterns)]):
        parser.error("no study matches. There are: " + ", ".join(each.name for each in checks))
    print_machine("casadi", "scipy")
    columns = "Base-case violations", "Insecure outages", "Losses"
    heading("Recorded, then reached", "Study", *columns, "Seconds", "Verdict")
    worse = []
    with connected(sampled=False) as (client, _):
        for name, run, recorded in chosen:
            started = time.perf_counter()
            reached = run(client)
            if not (passes := reached.is_as_good_as(recorded)):
                worse.append(name)
            row(
                name,
                f"{recorded.violations}, {reached.violations}",
                f"{recorded.insecure}, {reached.insecure}",
                f"{recorded.loss_mw:.4f}, {reached.loss_mw:.4f}",
                figure(time.perf_counter() - started),
                "passes" if passes else "WORSE",
            )
    if worse:
        sys.exit(f"\n{len(worse)} of {len(chosen)} answers are worse: {', '.join(worse)}")


if __name__ == "__main__":
    main()
