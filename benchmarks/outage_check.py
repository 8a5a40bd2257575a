"""PYPOWER's verdict on a sample of an answer's branch outages, with Q limits on."""

import copy
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import powerio
from pypower.api import ppoption, runpf
from pypower.idx_brch import BR_STATUS, PF, PT, TAP
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, PQ, PV, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, QG, QMAX, QMIN, VG
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import varflow
from benchmarks.workloads import case_path
from varflow_model.arrays import Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.limits import LIMIT_TOLERANCE_PU

Case = dict[str, Any]

_SAMPLE, _ROUNDS, _NO_LIMIT = 8, 40, 1e7


def confirm_outages(name: str, study: varflow.Study, result: varflow.Result) -> str:
    """The sample is the worst outages, those that bound the search, and some others."""
    vectors = study.controls.present, result.vector
    before, after = (_base_case(case_path(name), study, vector) for vector in vectors)
    branch = {outage.name: outage.trip.branches[0] for outage in study._resolved.outages}
    solved = [o for o in result.after.outages if np.isfinite(o.worst_violation_pu)]
    worst = [o.name for o in sorted(solved, key=lambda o: -o.worst_violation_pu)]
    binding = [n for n in (result.security.considered if result.security else ()) if n in worst]
    others = np.random.default_rng(0).permutation(worst).tolist()
    reported = {outage.name: outage.worst_violation_pu for outage in solved}
    band, gaps, worse, unsolved = study.security.voltage, [], 0, 0
    for names in worst, binding, others:
        whole = (n for n in names if not _splits(after, branch[n]))
        for _, outage in zip(range(_SAMPLE), whole, strict=False):
            old, new = (
                _violation(case, branch[outage], band.lower, band.upper) for case in (before, after)
            )
            if new == np.inf:
                unsolved += 1
                continue
            gaps.append(abs(new - reported[outage]))
            worse += new > old + LIMIT_TOLERANCE_PU + study.security.tolerance * (old > 0)
    agreement = f"{worse} worse, violations within {max(gaps):.0e} p.u."
    return f"{len(gaps)} outages: {agreement}; {unsolved} more that it cannot solve"


def losses_with_q_limits(path: Path) -> float:
    """Of a MATPOWER file as it is."""
    study = varflow.load_study(path)
    solved, _ = runpf(
        _base_case(path, study, study.controls.present), ppoption(VERBOSE=0, OUT_ALL=0)
    )
    return float(solved["branch"][:, [PF, PT]].sum())


def _base_case(path: Path, study: varflow.Study, vector: Floats) -> Case:
    case, controls = powerio.parse(path).value.to_ppc(), study.controls
    gen = case["gen"][case["gen"][:, GEN_STATUS] > 0]
    gen[:, [QMAX, QMIN]] = gen[:, [QMAX, QMIN]].clip(-_NO_LIMIT, _NO_LIMIT)
    case["gen"] = gen = np.pad(gen, [(0, 0), (0, max(0, 21 - gen.shape[1]))])
    for kind, row, value in zip(controls.kind, controls.row, vector, strict=True):
        if kind == ControlKind.VOLTAGE:
            gen[gen[:, GEN_BUS] == case["bus"][row, BUS_I], VG] = value
        elif kind == ControlKind.TAP:
            case["branch"][row, TAP] = value
        else:
            case["bus"][row, BS] = value
    case["regulating"] = case["bus"][_rows(case, gen[:, GEN_BUS]), BUS_TYPE] == PV
    solved = _solve_with_q_limits(case)
    assert solved
    return solved


def _rows(case: Case, numbers: Floats) -> np.ndarray:
    order = np.argsort(case["bus"][:, BUS_I])
    return np.asarray(order[np.searchsorted(case["bus"][order, BUS_I], numbers)])


def _splits(case: Case, row: int) -> bool:
    branches, size = np.delete(case["branch"], row, axis=0), len(case["bus"])
    ends = _rows(case, branches[branches[:, BR_STATUS] > 0, :2]).T
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    return bool(connected_components(graph, directed=False)[0] > 1)


def _violation(case: Case, row: int, least: float, most: float) -> float:
    case = copy.deepcopy(case)
    case["branch"][row, BR_STATUS] = 0
    if not (solved := _solve_with_q_limits(case)):
        return np.inf
    vm = solved["bus"][:, VM]
    return float(max(least - vm.min(), vm.max() - most, 0.0))


def _solve_with_q_limits(case: Case) -> Case | None:
    """Switch PV buses to PQ at their limits, and back if their voltage crosses the set-point."""
    bus, gen = case["bus"], case["gen"]
    at, regulating = _rows(case, gen[:, GEN_BUS]), case["regulating"]
    least, most = (np.bincount(at, gen[:, column], len(bus))[at] for column in (QMIN, QMAX))
    for _ in range(_ROUNDS):
        with warnings.catch_warnings(action="ignore"):
            solved, success = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9))
        if not success:
            return None
        bus[:, [VM, VA]] = solved["bus"][:, [VM, VA]]
        q, held = np.bincount(at, solved["gen"][:, QG], len(bus))[at], bus[at, BUS_TYPE] == PV
        high, low = held & (q > most + 1e-6), held & (q < least - 1e-6)
        gap = (bus[at, VM] - gen[:, VG]) * np.where(q > (least + most) / 2, 1, -1)
        freed = regulating & ~held & (most > least) & (gap > 1e-8)
        if not (high | low | freed).any():
            return case
        gen[high, QG], gen[low, QG] = gen[high, QMAX], gen[low, QMIN]
        bus[at[high | low], BUS_TYPE], bus[at[freed], BUS_TYPE] = PQ, PV
    return None
