"""Statuses and limits in an operator's words."""

from varflow._files.studies.study import Study
from varflow_api.loadability import CurveEnd, Loadability
from varflow_api.search import Progress
from varflow_api.solution import OutageResult, RowStatus, Solution, Violation
from varflow_model.errors import APPROXIMATED, DISAGREES
from varflow_model.limits import GeneratorQ, Limits
from varflow_model.resolved import ResolvedStudy
from varflow_model.study import Growth

_STATUSES = {
    RowStatus.CONVERGED: "it converged",
    RowStatus.DIVERGED: "the mismatch stopped falling, so most likely there is no solution",
    RowStatus.ITERATION_LIMIT: "the iterations ran out",
    RowStatus.SINGULAR: "the Jacobian is singular",
    RowStatus.INVALID_SETTING: "a voltage set-point or a tap is not positive",
}


def describe_status(status: RowStatus) -> str:
    return _STATUSES[status]


def describe_element(violation: Violation) -> str:
    """A branch goes by its file's id, since "#1" need not be the file's circuit 1."""
    element, own = violation.element, violation.element_id
    if own:
        element = own if violation.kind.rules.table == "branches" else f"{element} ({own})"
    return f"{violation.kind.rules.label} {element}".strip()


def describe_place(violation: Violation) -> str:
    """`describe_element`, and its station if the file names one."""
    text, station = describe_element(violation), violation.station
    return f"{text}, {station}" if station and station not in text else text


def describe_limit(violation: Violation) -> str:
    text, outage = describe_place(violation), violation.outage_id or violation.outage
    return f"{text} after losing {outage}" if outage else text


def describe_growth(growth: Growth) -> str:
    if growth.bus is None:
        return "all real loads and generation" if growth.p_only else "all loads and generation"
    if growth.p_only:
        return f"the real load at bus {growth.bus}"
    return f"the load at bus {growth.bus} at constant power factor"


def describe_q_limits(q_limits: bool | None) -> str:
    """Empty for a result that does not say."""
    return {True: "with Q limits", False: "with Q limits ignored", None: ""}[q_limits]


def describe_end(loadability: Loadability) -> str:
    if loadability.ended_by is CurveEnd.Q_LIMIT:
        return (
            f"The generators at bus {loadability.limiting_bus} reach a Q limit and end the curve."
        )
    if loadability.ended_by is CurveEnd.NOSE:
        return "The curve ends at its nose."
    return "The curve could not be followed further, so the margin is a lower bound."


def describe_limits_held(study: ResolvedStudy) -> str:
    limits, outages = study.study.limits, len(study.outages)
    margin = 0 if limits.soft_voltage_margin else limits.voltage_margin
    held = {
        "bus voltages": not margin,
        f"bus voltages less a margin of {margin:g} p.u.": margin > 0,
        "generator Q": limits.generator_q is GeneratorQ.ALL,
        "generator Q except the slack's": limits.generator_q is GeneratorQ.EXCEPT_SLACK,
        f"a Q margin of {limits.q_margin:.0%}": limits.q_margin > 0,
        "slack P": limits.slack_p,
        "branch ratings": limits.branch_flow,
        f"loadability margin {describe_q_limits(study.study.q_limits)}": limits.min_margin_mw
        is not None,
        "reserves": bool(limits.reserves),
        "exchanges": bool(limits.exchanges),
        "voltage drops": outages > 0 and study.limits_drops,
        f"at most {limits.max_moves} move{'s' if limits.max_moves != 1 else ''}": (
            limits.max_moves is not None
        ),
        f"{outages} outage{'s' if outages != 1 else ''}": outages > 0,
    }
    return ", ".join(name for name, is_held in held.items() if is_held)


def describe_search_rules(limits: Limits) -> str:
    """Those that bind a search, and decide no verdict."""
    margin = limits.voltage_margin if limits.soft_voltage_margin else 0
    rules = {
        f"voltages keep a margin, of {margin:g} p.u. where they have it": margin > 0,
        f"large units keep a reserve, of {limits.large_unit_reserve:.0%} where they have it": (
            limits.large_unit_reserve > 0
        ),
        "plants move together": limits.plants_together,
        "parallel transformers stay in step": limits.plants_together or limits.taps_together,
    }
    return "; ".join(text for text, applies in rules.items() if applies)


def rank_outages(solution: Solution) -> list[OutageResult]:
    """Worst first: by violation, and among those that are secure, by lost load."""
    return sorted(
        solution.outages, key=lambda o: (0 if o.secure else -o.worst_violation_pu, -o.lost_load_mw)
    )


def describe_progress(progress: Progress) -> str:
    parts = [progress.phase] if progress.phase else []
    if progress.objective is not None:
        limits = "within" if progress.feasible else "outside"
        parts += [
            f"best {progress.objective:.4f}, {limits} limits",
            f"{progress.evaluations:,} points",
        ]
    elif progress.evaluations:
        parts.append(f"{progress.evaluations:,} points")
    if (insecure := progress.insecure_outages) is not None:
        parts.append(f"{insecure:,} outage{'s' if insecure != 1 else ''} insecure")
    return "; ".join(parts) or "Searching"


def is_disputed(study: Study | None) -> bool:
    return bool(study and any(warning.startswith(DISAGREES) for warning in study.warnings))


def doubts(study: Study | None) -> str:
    """The sentences that qualify a verdict, each after a space."""
    text = ""
    if study and any(warning.startswith(APPROXIMATED) for warning in study.warnings):
        text += " Part of the grid is approximated, which could change this: see the warnings."
    if is_disputed(study):
        text += " Another tool solves this grid differently, so this may not hold there."
    return text
