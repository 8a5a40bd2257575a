"""Statuses and limits in an operator's words."""

from varflow_api.solution import RowStatus, Violation, ViolationKind
from varflow_api.study import GeneratorQ, Limits

_STATUSES = {
    RowStatus.CONVERGED: "it converged",
    RowStatus.DIVERGED: "the mismatch stopped falling, so most likely there is no solution",
    RowStatus.ITERATION_LIMIT: "the iterations ran out",
    RowStatus.SINGULAR: "the Jacobian is singular",
    RowStatus.INVALID_SETTING: "a voltage set-point or a tap is not positive",
}
_LIMITS = {
    ViolationKind.VOLTAGE: "voltage at bus",
    ViolationKind.GENERATOR_Q: "generator Q at bus",
    ViolationKind.SLACK_P: "slack P at bus",
    ViolationKind.BRANCH_FLOW: "flow on branch",
}


def describe_status(status: RowStatus) -> str:
    return _STATUSES[status]


def describe_limit(violation: Violation) -> str:
    return f"{_LIMITS[violation.kind]} {violation.element}"


def describe_limits_held(limits: Limits) -> str:
    held = {
        "bus voltages": True,
        "generator Q": limits.generator_q is GeneratorQ.ALL,
        "generator Q except the slack's": limits.generator_q is GeneratorQ.EXCEPT_SLACK,
        "slack P": limits.slack_p,
        "branch ratings": limits.branch_flow,
    }
    return ", ".join(name for name, is_held in held.items() if is_held)
