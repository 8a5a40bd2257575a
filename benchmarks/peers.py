"""Other solvers on the same rows, tolerance and starting point.

Each `run` returns the seconds a row that the solver itself took: setting a row up is free for
a peer. It leaves voltage magnitudes in `vm_pu`, NaN where it found no solution.
"""

import copy
import logging
import time
import warnings
from typing import Any

import numpy as np
from lightsim2grid import lightsim2grid_cpp as lightsim
from lightsim2grid.network import init_from_matpower
from p3s import nr_klu
from pypower.api import makeYbus, ppoption, runpf

from benchmarks.workloads import Workload
from powerflow_service.kernel.data import TOLERANCE_PU
from varflow_model.control_kinds import ControlKind

MOST_ITERATIONS = {"Newton": 10, "chord": 50, "every 4th": 30, "XB": 100, "BX": 100}
_ALGORITHMS = {"XB": "FDPF_XB_KLU", "BX": "FDPF_BX_KLU"}
_POLICIES = {"chord": "Chord", "every 4th": "EveryN"}

warnings.simplefilter("ignore")
logging.getLogger("pandapower").setLevel(logging.ERROR)


class Peer:
    name: str

    def __init__(self, workload: Workload, rows: int, setting: str = "") -> None:
        self.workload, self.rows, self.setting = workload, min(rows, len(workload.vectors)), setting
        self.voltages = workload.generator_voltages(self.rows)
        self.tap_rows, self.taps = workload.settings(ControlKind.TAP, self.rows)
        self.shunt_rows, self.shunts = workload.settings(ControlKind.SHUNT, self.rows)
        self.tolerance_mva = TOLERANCE_PU * workload.case["baseMVA"]
        self.vm_pu = np.full((self.rows, len(workload.start)), np.nan)
        self.prepare()

    def prepare(self) -> None:
        pass

    def run(self) -> float:
        return sum(self.solve(row) for row in range(self.rows)) / self.rows

    def solve(self, row: int) -> float:
        raise NotImplementedError


def configured(solver: Any, setting: str) -> Any:
    """A lightsim2grid grid or batch solver, set to one of `MOST_ITERATIONS`."""
    solver.change_algorithm(getattr(lightsim.AlgorithmType, _ALGORITHMS.get(setting, "NRSing_KLU")))
    if setting in _POLICIES:
        batch = hasattr(solver, "get_algo_config")
        config = solver.get_algo_config() if batch else solver.get_ac_algo_config()
        values = list(config.int_params)
        values[1] = int(getattr(lightsim.RefactorPolicyType, _POLICIES[setting]))
        config.int_params = values
        (solver.set_algo_config if batch else solver.set_ac_algo_config)(config)
    return solver


def lightsim_grid(workload: Workload, setting: str) -> Any:
    return configured(init_from_matpower(copy.deepcopy(workload.case)), setting)


def transformers(workload: Workload) -> np.ndarray:
    """Which branches lightsim2grid numbers as transformers, after its lines."""
    return np.asarray((workload.case["branch"][:, 8:10] != 0).any(axis=1))


class LightsimSweep(Peer):
    """`InjectionSweepCPP`, its fastest way. It cannot vary taps or shunts."""

    name = "lightsim2grid"

    def prepare(self) -> None:
        grid = lightsim_grid(self.workload, self.setting)
        self.sweep = configured(lightsim.InjectionSweepCPP(grid), self.setting)

    def run(self) -> float:
        if self.workload.injections:
            loaded = (self.workload.case["bus"][:, 2:4] != 0).any(axis=1)
            loads = self.workload.loads_mva(self.rows)[:, loaded]
            self.sweep.modify_load_p(np.ascontiguousarray(loads.real))
            self.sweep.modify_load_q(np.ascontiguousarray(loads.imag))
        else:
            self.sweep.modify_gen_v(self.voltages)
        start, started = self.workload.start, time.perf_counter()
        self.sweep.compute(start, MOST_ITERATIONS[self.setting], self.tolerance_mva)
        seconds = time.perf_counter() - started
        solved = np.array(self.sweep.converged_mask(), bool)
        self.vm_pu[solved] = abs(self.sweep.get_voltages())[solved]
        return seconds / self.rows


class P3s(Peer):
    """`nr_klu.Solver.solve_batch`, with no line search. It cannot vary taps or shunts."""

    name = "p3s"

    def prepare(self) -> None:
        case, start = self.workload.case, self.workload.start
        bus, gen, branch = (case[table].copy() for table in ("bus", "gen", "branch"))
        row_of = np.vectorize({number: row for row, number in enumerate(bus[:, 0])}.get)
        bus[:, 0], branch[:, :2], at = np.arange(len(bus)), row_of(branch[:, :2]), row_of(gen[:, 0])
        ybus = makeYbus(case["baseMVA"], bus, branch)[0].tocsr().sorted_indices()
        pv, pq = (np.flatnonzero(bus[:, 1] == kind) for kind in (2, 1))
        self.solver = nr_klu.Solver(ybus.indptr, ybus.indices, ybus.data, pv, pq)
        power = np.bincount(at, gen[:, 1], len(bus)) - self.workload.loads_mva(self.rows)
        self.power = np.ascontiguousarray(power.T) / case["baseMVA"]
        self.starts = np.tile(start[:, None], self.rows)
        self.starts[at] *= self.voltages.T / abs(start[at, None])

    def run(self) -> float:
        started = time.perf_counter()
        found = self.solver.solve_batch(self.power, self.starts, 10, TOLERANCE_PU, 1, False)
        seconds = time.perf_counter() - started
        self.vm_pu = np.where(found["converged"], abs(found["V"]), np.nan).T
        return seconds / self.rows


class LightsimLoop(Peer):
    """`ac_pf`, once a row."""

    name = "lightsim2grid"

    def prepare(self) -> None:
        self.grid = lightsim_grid(self.workload, self.setting)
        self.trafo_ids = (np.cumsum(transformers(self.workload)) - 1)[self.tap_rows]
        has_shunt = (self.workload.case["bus"][:, 4:6] != 0).any(axis=1)
        self.shunt_ids = (np.cumsum(has_shunt) - 1)[self.shunt_rows]

    def solve(self, row: int) -> float:
        for generator, value in enumerate(self.voltages[row]):
            self.grid.change_v_gen(generator, value)
        for trafo, value in zip(self.trafo_ids, self.taps[row], strict=True):
            self.grid.change_ratio_trafo(trafo, value)
        for shunt, value in zip(self.shunt_ids, self.shunts[row], strict=True):
            self.grid.change_q_shunt(shunt, -value)
        start, started = self.workload.start, time.perf_counter()
        voltage = self.grid.ac_pf(start, MOST_ITERATIONS[self.setting], self.tolerance_mva)
        seconds = time.perf_counter() - started
        self.vm_pu[row] = abs(voltage) if len(voltage) else np.nan
        return seconds


class Pypower(Peer):
    name = "PYPOWER"

    def solve(self, row: int) -> float:
        case = copy.deepcopy(self.workload.case)
        case["gen"] = np.pad(case["gen"], [(0, 0), (0, 21 - case["gen"].shape[1])])
        case["gen"][:, 5] = self.voltages[row]
        case["branch"][self.tap_rows, 8] = self.taps[row]
        case["bus"][self.shunt_rows, 5] = self.shunts[row]
        options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=TOLERANCE_PU)
        started = time.perf_counter()
        solved, success = runpf(case, options)
        seconds = time.perf_counter() - started
        self.vm_pu[row] = solved["bus"][:, 7] if success else np.nan
        return seconds


class Pandapower(Peer):
    """`runpp` with Numba, on its own solver. Each branch is a pi model with a ratio, as given."""

    name = "pandapower"

    def prepare(self) -> None:
        from pandapower.converter.pypower import from_ppc

        case = copy.deepcopy(self.workload.case)
        case["bus"][:, 9] = 100.0
        # Its transformers have no line charging, so that moves to the buses' shunts.
        self.row_of = {number: row for row, number in enumerate(case["bus"][:, 0])}
        self.trafos = np.flatnonzero(
            ~np.isin(case["branch"][:, 8], [0, 1]) | (case["branch"][:, 9] != 0)
        )
        case["branch"][self.trafos, 4] = 0
        case["bus"][:, 4:6] = 1.0
        self.net = from_ppc(case, validate_conversion=False)
        self.net.trafo[["tap_side", "tap_changer_type"]] = "hv", "Ratio"
        self.net.trafo[["tap_neutral", "tap_step_percent"]] = 0.0, 100.0
        self.net.shunt["p_mw"] = self.workload.case["bus"][:, 4]

    def solve(self, row: int) -> float:
        import pandapower

        net, case = self.net, self.workload.case
        ratio, shunt = case["branch"][:, 8].copy(), case["bus"][:, 5].copy()
        ratio[self.tap_rows], shunt[self.shunt_rows] = self.taps[row], self.shunts[row]
        ratio, branch = np.where(ratio == 0, 1.0, ratio)[self.trafos], case["branch"][self.trafos]
        for end, scale in (0, ratio**-2), (1, 1.0):
            rows = [self.row_of[number] for number in branch[:, end]]
            np.add.at(shunt, rows, branch[:, 4] / 2 * scale * case["baseMVA"])
        net.trafo["tap_pos"], net.shunt["q_mvar"] = ratio - 1, -shunt
        setpoint = dict(zip(case["gen"][:, 0], self.voltages[row], strict=True))
        for table in net.gen, net.ext_grid:
            table["vm_pu"] = [setpoint[bus] for bus in table["bus"]]
        start = {"init_vm_pu": case["bus"][:, 7], "init_va_degree": case["bus"][:, 8]}
        options = {"trafo_model": "pi", "lightsim2grid": False, "check_connectivity": False}
        started = time.perf_counter()
        try:
            # Despite its name, this tolerance is compared with the mismatch in per unit.
            pandapower.runpp(net, numba=True, tolerance_mva=TOLERANCE_PU, **start, **options)
        except pandapower.LoadflowNotConverged:
            return time.perf_counter() - started
        seconds = time.perf_counter() - started
        self.vm_pu[row] = net.res_bus["vm_pu"]
        return seconds
