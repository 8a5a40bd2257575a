"""How losses, voltages, outputs and flows change with the controls, at a solved power flow.

With equations g(x, u) = 0 and quantities f(x, u), the total derivative is f_u - f_x inv(g_x) g_u.
The adjoint method solves with the Jacobian g_x once for each quantity, and the direct method once
for each parameter. Whichever needs fewer solves is used.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from powerflow_service.kernel.lanes import WIDTH
from powerflow_service.kernel.state import State
from powerflow_service.linearisation import Entries, Linearisation, Structure
from powerflow_service.operating_point import OperatingPoint
from powerflow_service.workers import Workers
from varflow_api.sensitivities import MonitoredElements, Sensitivities
from varflow_model.arrays import Floats, Ints
from varflow_model.controls import Controls

# The nodes are already in their order of elimination, which pivoting would spoil, so it is done
# only for a very small diagonal. A grid's factors are too sparse to gain from panels or supernodes.
_SUPERLU: dict[str, Any] = {
    "permc_spec": "NATURAL",
    "diag_pivot_thresh": 1e-4,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True, "Equil": False},
}


def find_sensitivities(
    structure: Structure, workers: Workers, point: OperatingPoint | None, wanted: MonitoredElements
) -> Sensitivities:
    """`point` is None if the power flow did not solve."""
    controls, base_mva = structure.resolved.controls, structure.network.base_mva
    has_scope = structure.resolved.scope.is_stated
    total = None if point is None else _total_derivatives(structure, workers, point, wanted)
    converged = total is not None and bool(np.isfinite(total).all())
    if total is None or not converged:
        rows = wanted.rows + 1 if has_scope else wanted.rows
        total = np.full((rows, len(controls) + len(wanted.injection_buses)), np.nan)
    generators = len(wanted.generator_buses)
    sizes = 1, len(wanted.buses), generators, generators, len(wanted.branches)
    ends = [*np.cumsum(sizes).tolist(), wanted.rows]
    total[0] *= base_mva
    total[ends[1] :] *= base_mva
    loss, vm, q, p, flow, sums, scope_loss = np.split(total[:, : len(controls)], ends)
    loss_per_mvar, vm_per_mvar, _, _, flow_per_mvar, *_ = np.split(total[:, len(controls) :], ends)
    return Sensitivities(
        converged=converged,
        loss_mw=loss[0],
        vm_pu=vm,
        generator_q_mvar=q,
        generator_p_mw=p,
        flow_mva=flow,
        loss_mw_per_mvar=loss_per_mvar[0],
        vm_pu_per_mvar=vm_per_mvar,
        flow_mva_per_mvar=flow_per_mvar,
        control_names=tuple(controls.names),
        scope_loss_mw=scope_loss[0] if has_scope else None,
        reactive_sums_mvar=sums if len(structure.resolved.sums) else None,
    )


def by_controls(found: Sensitivities, columns: Ints, controls: Controls) -> Sensitivities:
    """`found` is by some `columns` of these controls. The others have no effect.

    A column beyond the last control is left out.
    """
    kept = columns < len(controls)
    widened: dict[str, Any] = {"control_names": tuple(controls.names)}
    for name, values in vars(found).items():
        if not isinstance(values, np.ndarray) or name.endswith("_per_mvar"):
            continue
        widened[name] = np.full(
            (*values.shape[:-1], len(controls)), 0.0 if found.converged else np.nan
        )
        widened[name][..., columns[kept]] = values[..., kept]
    return dataclasses.replace(found, **widened)


def _total_derivatives(
    structure: Structure, workers: Workers, point: OperatingPoint, wanted: MonitoredElements
) -> Floats | None:
    """Quantities in per unit, by each control and then each injection. None if it is singular."""
    network, states = structure.network, structure.states
    linear = Linearisation(structure, point)
    islands = np.unique(network.participants["island"][point.participation > 0])
    one, shares = np.zeros(1, np.int64), np.tile(network.branches["loss_share"], 2)
    scope = one if structure.resolved.scope.is_stated else one[:0]
    rows = wanted.rows + len(scope)
    quantities = _stacked(
        (lambda _: linear.losses(), one),
        (linear.voltages, wanted.buses),
        (linear.reactive_outputs, wanted.generator_buses),
        (linear.real_outputs, wanted.generator_buses),
        (linear.loadings, wanted.branches),
        (linear.reactive_sums, wanted.reactive_sums),
        (lambda _: linear.losses(shares), scope),
        (linear.surpluses, islands),
    )
    equations = linear.equations()
    if (factors := _factorise(structure, equations)) is None:
        return None

    # The parameters are the structure's, and then each injection.
    given = np.flatnonzero((structure.column >= states) & (equations != 0))
    node = structure.node[wanted.injection_buses]
    supplied = np.flatnonzero((node >= 0) & linear.balanced[2 * node + 1])
    by_parameter = Entries(
        np.append(structure.column[given], structure.width + supplied) - states,
        np.append(structure.row[given], 2 * node[supplied] + 1),
        np.append(equations[given], np.full(len(supplied), -1 / network.base_mva)),
    )
    total = np.zeros((rows + len(islands), structure.width - states + len(node)))
    direct = quantities.column >= states
    row, column, value = quantities.where(direct)
    np.add.at(total, (row, column - states), value)
    by_state = quantities.where(~direct)
    _subtract_response(structure, workers, factors, by_state, by_parameter, total)

    # So far each slack has taken up every change. A shift now returns its surplus to 0.
    controls = structure.first_shift - states
    total, surpluses = total[:rows], total[rows:]
    for shift, surplus in zip(controls + islands, surpluses, strict=True):
        if not surplus[shift]:
            return None
        total -= np.outer(total[:, shift], surplus / surplus[shift])
    return np.hstack([total[:, :controls], total[:, structure.width - states :]])


def _stacked(*blocks: tuple[Callable[[Ints], Entries], Ints]) -> Entries:
    """The rows that each function gives for its elements, one block below another."""
    parts, first = [], 0
    for differentiate, elements in blocks:
        if len(elements):
            row, column, value = differentiate(elements)
            parts.append(Entries(first + row, column, value))
            first += len(elements)
    return Entries.joined(parts)


def _factorise(structure: Structure, equations: Floats) -> Any:
    """The factors of the Jacobian's transpose, or None if it is singular."""
    kept = np.flatnonzero((structure.column < structure.states) & (equations != 0))
    columns, starts = structure.column[kept], np.searchsorted(kept, structure.starts)
    arrays = equations[kept], columns.astype(np.int32), starts.astype(np.int32)
    try:
        return splu(csc_array(arrays, (structure.states, structure.states)), **_SUPERLU)
    except RuntimeError:
        return None


def _subtract_response(
    structure: Structure,
    workers: Workers,
    factors: Any,
    by_state: Entries,
    by_parameter: Entries,
    total: Floats,
) -> None:
    """Subtract f_x inv(g_x) g_u from `total`, given f_x and the transpose of g_u."""
    quantities, parameters = (
        _compressed(entries, rows, structure.states)
        for entries, rows in zip((by_state, by_parameter), total.shape, strict=True)
    )
    # An empty row needs no solve: the output of a saturated generator, or its set-point.
    rows, columns = (np.flatnonzero(np.diff(each.indptr)) for each in (quantities, parameters))
    if len(rows) <= len(columns):
        sides, chosen, others, out, transpose = quantities, rows, parameters, total, "N"
    else:
        sides, chosen, others, out, transpose = parameters, columns, quantities, total.T, "T"

    def work(_: State, begin: int, end: int) -> None:
        # The blocks are the same however threads share them, and so is their rounding.
        for first in range(begin, end, WIDTH):
            block = chosen[first : min(first + WIDTH, end)]
            dense = np.zeros((len(block), structure.states))
            for side, row in zip(dense, block.tolist(), strict=True):
                entries = slice(sides.indptr[row], sides.indptr[row + 1])
                np.add.at(side, sides.indices[entries], sides.data[entries])
            out[block] -= (others @ factors.solve(dense.T, transpose)).T

    if len(chosen):
        workers.run(structure.network, len(chosen), work)


def _compressed(entries: Entries, rows: int, columns: int) -> csr_array:
    kept = np.flatnonzero(entries.value)
    kept = kept[np.argsort(entries.row[kept], stable=True)]
    starts = np.searchsorted(entries.row[kept], np.arange(rows + 1))
    return csr_array((entries.value[kept], entries.column[kept], starts), (rows, columns))
