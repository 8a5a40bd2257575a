"""The least-loss problem as one would first hand it to Ipopt: the peer for `auto`."""

import casadi as ca
import numpy as np

import varflow
from varflow_model.bus_totals import buses_with_totals
from varflow_model.control_kinds import ControlKind


def least_loss_mw(study: varflow.Study) -> tuple[float, bool]:
    """Continuous, with voltage and Q limits. Also says whether Ipopt converged."""
    resolved, grid, controls = study._resolved, study.grid, study.controls
    topology, bounds, base = resolved.topology, resolved.bounds, grid.base_mva
    buses, branches, size = buses_with_totals(grid), grid.branches, len(grid.buses)
    devices = controls.kind != ControlKind.VOLTAGE
    vm, va, u = ca.SX.sym("vm", size), ca.SX.sym("va", size), ca.SX.sym("u", int(devices.sum()))
    tap = ca.SX(np.where(branches["tap_ratio"] == 0, 1, branches["tap_ratio"]))
    shunt = ca.SX(buses["shunt_mvar"])
    for i, (kind, row) in enumerate(
        zip(controls.kind[devices], controls.row[devices], strict=True)
    ):
        (tap if kind == ControlKind.TAP else shunt)[int(row)] = u[i]

    start, end = topology.from_bus.tolist(), topology.to_bus.tolist()
    series = topology.live_branch / (branches["r_pu"] + 1j * branches["x_pu"])
    g, b, charging = series.real, series.imag, topology.live_branch * branches["b_pu"] / 2
    v_from, v_to = vm[start] / tap, vm[end]
    angle = va[start] - va[end] - np.radians(branches["shift_deg"])
    cos, sin = v_from * v_to * ca.cos(angle), v_from * v_to * ca.sin(angle)
    p = vm**2 * buses["shunt_mw"] / base + buses["load_mw"] / base
    q = -(vm**2) * shunt / base + buses["load_mvar"] / base
    loss = 0
    for at, v, sign in ((start, v_from, -1), (end, v_to, 1)):
        gather = ca.DM(ca.Sparsity.triplet(size, len(at), at, list(range(len(at)))), 1)
        real = v**2 * g - cos * g + sign * sin * b
        p += gather @ real
        q += gather @ (-(v**2) * (b + charging) + cos * b + sign * sin * g)
        loss += ca.sum1(real)

    p_mw, q_mvar = (topology.by_bus(grid.generators[name]) for name in ("p_mw", "q_mvar"))
    angles, free = np.radians(buses["va_deg"]), np.where(topology.slack, 0, np.inf)

    def side(sign: int, vm_pu, devices_at, q_limit) -> tuple[np.ndarray, np.ndarray]:
        real = np.where(topology.slack, sign * np.inf, p_mw)
        reactive = np.where(resolved.regulation.has_regulator, q_limit, q_mvar)
        return np.r_[vm_pu, angles + sign * free, devices_at[devices]], np.r_[real, reactive] / base

    lbx, lbg = side(-1, bounds["voltage"].lower, controls.lower, bounds["generator_q"].lower)
    ubx, ubg = side(1, bounds["voltage"].upper, controls.upper, bounds["generator_q"].upper)
    problem = {"x": ca.vertcat(vm, va, u), "f": loss * base, "g": ca.vertcat(p, q)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 500}}
    solver = ca.nlpsol("bare", "ipopt", problem, quiet)
    x0 = np.r_[buses["vm_pu"], angles, controls.present[devices]]
    answer = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    return float(answer["f"]), solver.stats()["success"]
