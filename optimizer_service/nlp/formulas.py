"""The formulas of which `PolarAc` makes many copies. Each takes variables, then constants."""

from typing import Any

from optimizer_service.nlp.ipopt import ca
from varflow_model.arrays import Floats
from varflow_model.branch import VARYING_PARTS, BranchModel

_SMOOTHING_PU = 2e-3
_DROOP = 0.02


def branch_flows(*arguments: Any) -> list[Any]:
    """P and Q into a branch at its from end, then at its to end. See `varflow_model.branch`."""
    vm_from, vm_to, va_from, va_to, tap, g, b, g_from, b_from, g_to, b_to, ratio, shift = arguments
    vm_pi, angle = vm_from / (tap * ratio), va_from - va_to - shift
    cos, sin = vm_pi * vm_to * ca.cos(angle), vm_pi * vm_to * ca.sin(angle)
    return [
        (g + g_from) * vm_pi**2 - g * cos - b * sin,
        -(b + b_from) * vm_pi**2 + b * cos - g * sin,
        (g + g_to) * vm_to**2 - g * cos + b * sin,
        -(b + b_to) * vm_to**2 + b * cos + g * sin,
    ]


def branch_constants(model: BranchModel) -> list[Floats]:
    """The arguments of `branch_flows` from `g` on. The admittances may be variables instead."""
    admittances = (getattr(model, name) for name in VARYING_PARTS)
    return [*(part for y in admittances for part in (y.real, y.imag)), model.ratio, model.shift_rad]


def hinge(setting: Any, corner: Any, bend: Any) -> list[Any]:
    """One corner of a function that is piecewise linear in a setting, with its sign turned."""
    return [-bend * ca.fmax(setting - corner, 0)]


def weighted_loss(*arguments: Any) -> list[Any]:
    """The sum of the two P of `branch_flows`, in which the susceptances cancel."""
    vm_from, vm_to, va_from, va_to, tap, g, _, g_from, _, g_to, _, ratio, shift, weight = arguments
    vm_pi = vm_from / (tap * ratio)
    cos = vm_pi * vm_to * ca.cos(va_from - va_to - shift)
    return [weight * ((g + g_from) * vm_pi**2 + (g + g_to) * vm_to**2 - 2 * g * cos)]


def weighted_q(*arguments: Any) -> list[Any]:
    """A weighted sum of the two Q of `branch_flows`."""
    _, q_from, _, q_to = branch_flows(*arguments[:-2])
    return [arguments[-2] * q_from + arguments[-1] * q_to]


def power_overloads(*arguments: Any) -> list[Any]:
    """At each end, a smooth function that near the rating equals the overload."""
    p_from, q_from, p_to, q_to = branch_flows(*arguments[:-1])
    rating = arguments[-1]
    return [(p * p + q * q - rating**2) / (2 * rating) for p, q in ((p_from, q_from), (p_to, q_to))]


def current_overloads(*arguments: Any) -> list[Any]:
    """The same for a limit on current, with the weights of `varflow_model.ratings`."""
    p_from, q_from, p_to, q_to = branch_flows(*arguments[:-3])
    (vm_from, vm_to), (rating, from_weight, to_weight) = arguments[:2], arguments[-3:]
    ends = (p_from, q_from, from_weight / vm_from), (p_to, q_to, to_weight / vm_to)
    return [((p * p + q * q) * scale**2 - rating**2) / (2 * rating) for p, q, scale in ends]


def constant_impedance(vm: Any, p: Any, q: Any) -> list[Any]:
    return [p * vm**2, q * vm**2]


def switched_shunt(vm: Any, b: Any, sign: Any) -> list[Any]:
    return [sign * b * vm**2]


def converter(own: Any, other: Any, *constants: Any) -> list[Any]:
    """`varflow_model.dc_links.Converters.drawn`, from the angles of the two ends."""
    offset, droop, least, most, own_efficiency, other_efficiency, resistance = constants
    sent = ca.fmin(ca.fmax(offset + droop * (own - other), least), most)
    on_line = -other_efficiency * sent
    return [ca.if_else(sent < 0, -own_efficiency * (on_line - resistance * on_line**2), sent)]


def participant(shift: Any, weight: Any, down: Any, up: Any) -> list[Any]:
    """What a generator of a distributed slack adds, with its sign turned."""
    return [-ca.fmin(ca.fmax(weight * shift, down), up)]


def _smooth_clip(value: Any, least: Any, most: Any) -> Any:
    """Chen, Harker, Kanzow and Smale's smoothing."""
    low, high = (ca.sqrt((value - limit) ** 2 + _SMOOTHING_PU**2) for limit in (least, most))
    return (least + most + low - high) / 2


def regulator(vm: Any, setpoint: Any, q: Any, q_min: Any, q_max: Any) -> list[Any]:
    """0 when V is at its set-point or Q at a limit."""
    return [q - _smooth_clip(q + (setpoint - vm) / _DROOP, q_min, q_max)]


def sloped_regulator(vm: Any, setpoint: Any, q: Any, *constants: Any) -> list[Any]:
    """As `regulator`. A compensator's `q` is at 1 p.u., so for that the exponent is 2, not 0."""
    q_min, q_max, slope, exponent = constants
    return regulator(vm + slope * q * vm**exponent, setpoint, q, q_min, q_max)


def limited_share(level: Any, fixed: Any, share: Any, q_min: Any, q_max: Any) -> list[Any]:
    """The Q of a member of a regulation group, with its sign turned."""
    return [-_smooth_clip(fixed + share * level, q_min, q_max)]
