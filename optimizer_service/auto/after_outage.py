"""The limits after one outage, and how they change with the controls."""

from typing import Any

import numpy as np
from scipy.sparse import eye_array, vstack
from scipy.sparse.linalg import splu

from optimizer_service.auto.grid_model import GridModel, loadings
from optimizer_service.auto.program import Copies
from varflow_api.arrays import Floats
from varflow_api.controls import ControlKind
from varflow_api.outages import Outage
from varflow_api.solution import Solution
from varflow_api.study import ResolvedStudy

_AT_SETPOINT_PU = 1e-9


class AfterOutage:
    """The model's equations, linearised at the voltages that the evaluator found."""

    def __init__(
        self,
        model: GridModel,
        resolved: ResolvedStudy,
        outage: Outage,
        vector: Floats,
        solution: Solution,
    ) -> None:
        assert solution.outage_vm_pu is not None
        assert solution.outage_va_deg is not None
        self._model, self._resolved = model, resolved
        topology, bounds, controls = resolved.topology, resolved.bounds, resolved.controls
        buses, vm, va_deg = model.buses, solution.outage_vm_pu[0], solution.outage_va_deg[0]
        self._x = x = model.program.start.copy()
        x[model.controls] = vector / model.unit
        x[model.vm], x[model.va] = vm[buses], np.radians(va_deg[buses])

        setpoint, voltage = topology.setpoint_pu.copy(), controls.kind == ControlKind.VOLTAGE
        setpoint[controls.row[voltage]] = vector[voltage]
        self._alive = alive = vm[buses] > 0
        self._held = (abs(vm - setpoint) < _AT_SETPOINT_PU)[buses]
        self._slack = topology.slack[buses] & self._held
        if self._slack.sum() < topology.slack.sum():  # The stand-in has kept its angle.
            turned = abs(va_deg - solution.buses["va_deg"])[buses]
            self._slack[np.argmin(np.where(self._held & ~self._slack, turned, np.inf))] = True

        closed = topology.live_branch & (vm[topology.from_bus] > 0)
        if outage.branch is not None:
            closed[outage.branch] = False
        self._flows = flows = model.flows.only(closed[topology.live_branch])
        rating = bounds.emergency_rating_mva[closed] / resolved.study.grid.base_mva
        ends = np.arange(2 * len(rating)).reshape(-1, 2)
        rated = Copies(loadings, flows.columns, np.column_stack([flows.constants, rating]), ends)
        loading, self._loading_slopes = rated.only(np.isfinite(rating)).linearise(x, ends.size)

        low, high = bounds.emergency_vm_min_pu - vm, vm - bounds.emergency_vm_max_pu
        self._ends = np.flatnonzero(np.repeat(closed, 2))
        overload = np.zeros(2 * len(closed))
        # From the smooth figure back to the overload itself.
        limit = np.repeat(np.where(np.isfinite(rating), rating, 1.0), 2)
        flow = np.sqrt(np.maximum(2 * limit * loading + limit**2, 1e-12))
        overload[self._ends], self._flow_scale = flow - limit, limit / flow
        self.excess_pu = np.concatenate([*np.where(alive, [low[buses], high[buses]], 0), overload])
        """By limit: each live bus's lowest voltage, its highest, then both ends of each branch."""

    def slopes(self, limits: list[int]) -> Floats | None:
        """A row for each of those limits and a column for each control. None at a singularity."""
        model, controls, x = self._model, self._resolved.controls, self._x
        size, vm = len(model.vm), eye_array(len(x), format="csr")[model.vm]
        places = np.array(limits)
        flow = places >= 2 * size
        places[flow] = 2 * size + np.searchsorted(self._ends, places[flow] - 2 * size)
        overloads = self._loading_slopes * self._flow_scale[:, None]
        direct = vstack([-vm, vm, overloads], format="csr")[places].toarray()

        height = len(model.program.row_lower)
        balances: Any = sum(each.linearise(x, height)[1] for each in (self._flows, *model.shunts))
        turns, floats = self._alive & ~self._slack, self._alive & ~self._held
        unknown = np.concatenate([model.va[turns], model.vm[floats]])
        jacobian = balances.tocsr()[np.concatenate([model.p_rows[turns], model.q_rows[floats]])]
        try:
            adjoint = splu(jacobian[:, unknown].tocsc()).solve(direct[:, unknown].T, "T")
        except RuntimeError:
            return None
        total = direct - (jacobian.T @ adjoint).T

        # A set-point acts through its bus's voltage, and not at all once that has been let go.
        voltage = controls.kind == ControlKind.VOLTAGE
        columns, acts = model.controls.copy(), np.ones(len(controls))
        at = model.place[controls.row[voltage]]
        columns[voltage], acts[voltage] = model.vm[at], self._held[at]
        return np.asarray(total[:, columns] * acts / model.unit)
