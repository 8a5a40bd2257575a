"""The voltages and loadings of chosen elements after each outage."""

from typing import NamedTuple

import numpy as np

from powerflow_service.contingencies import AfterOutages
from powerflow_service.kernel.contingencies import DROP, MODE, VA, VM
from varflow_model.arrays import Floats, Ints
from varflow_model.branch import VARYING_PARTS, BranchModel
from varflow_model.control_kinds import ControlKind
from varflow_model.devices import BusMode
from varflow_model.resolved import ResolvedStudy


class OutageSelection(NamedTuple):
    """Indexes of the study's outages, and of the elements of the grid to report after each."""

    outages: Ints
    buses: Ints
    branches: Ints

    def needed_buses(self, resolved: ResolvedStudy) -> Ints:
        """`buses`, then the from bus of each of `branches`, then the to bus of each."""
        topology = resolved.topology
        ends = topology.from_bus[self.branches], topology.to_bus[self.branches]
        return np.concatenate([self.buses, *ends])


def monitored_values(
    resolved: ResolvedStudy, vectors: Floats, selection: OutageSelection, after: AfterOutages
) -> dict[str, Floats]:
    """Fields of `BatchDetails`, given the voltages of the selection's `needed_buses`."""
    rows, outages, buses = len(vectors), len(selection.outages), len(selection.buses)
    voltages = after.voltages.reshape(len(after.voltages), rows, outages, after.voltages.shape[2])
    found = {}
    if buses:
        dead = voltages[MODE, ..., :buses] == BusMode.DE_ENERGISED.value
        found["outage_vm_pu"] = np.where(dead, np.nan, voltages[VM, ..., :buses])
        if resolved.limits_drops:
            found["outage_drop_pu"] = np.where(dead, np.nan, voltages[DROP, ..., :buses])
    if len(selection.branches):
        settings = vectors[:, None]
        if len(after.settings) or after.cards:
            settings = settings.repeat(outages, axis=1)
        if len(after.settings):
            settings[..., resolved.automatic.column] = after.settings.reshape(rows, outages, -1)
        for pair, card in after.cards.items():
            for name, setting in card.settings.items():
                settings[(*divmod(pair, outages), resolved.control_numbers[name])] = setting
        found["outage_flow_mva"] = loadings_mva(
            resolved, settings, selection, voltages[..., buses:]
        )
    return {name: each.reshape(rows, outages * each.shape[2]) for name, each in found.items()}


def loadings_mva(
    resolved: ResolvedStudy, vectors: Floats, selection: OutageSelection, voltages: Floats
) -> Floats:
    """By vector, outage and branch."""
    live = np.flatnonzero(resolved.topology.live_branch[selection.branches])
    branches, ratings = selection.branches[live], resolved.emergency_ratings
    at_from, at_to = voltages[..., live], voltages[..., len(selection.branches) + live]
    from_from, from_to, to_from, to_to = _model(resolved, vectors, branches).admittances()
    # Only the angle between the ends matters, so the to bus is the reference.
    v_from = at_from[VM] * np.exp(1j * np.radians(at_from[VA] - at_to[VA]))
    currents = from_from * v_from + from_to * at_to[VM], to_from * v_from + to_to * at_to[VM]
    ends = [
        weights[branches] * abs(current) * np.where(ratings.by_current[branches], 1.0, end[VM])
        for weights, current, end in zip(ratings.weights, currents, (at_from, at_to), strict=True)
    ]
    lost = [resolved.outages[n].trip.branches for n in selection.outages.tolist()]
    opened = np.array([np.isin(branches, rows) for rows in lost], np.bool_)
    loadings = np.zeros((*voltages.shape[1:3], len(selection.branches)))
    loadings[..., live] = np.where(opened, 0.0, np.maximum(*ends) * resolved.grid.base_mva)
    loadings[np.isnan(voltages[VM, ..., 0])] = np.nan
    return loadings


def _model(resolved: ResolvedStudy, vectors: Floats, branches: Ints) -> BranchModel:
    """`vectors` are by row and then by outage, of which one may stand for all."""
    model = resolved.branch_model(branches)
    kinds = ControlKind.TAP, ControlKind.VOLTAGE, ControlKind.SHUNT
    columns = resolved.control_columns(*kinds)[0][branches]
    ratio = np.tile(model.ratio, (*vectors.shape[:-1], 1))
    changes = np.zeros((*ratio.shape, len(VARYING_PARTS)), np.complex128)
    tapped = np.flatnonzero(columns >= 0)
    settings = vectors[..., columns[tapped]]
    ratio[..., tapped] = np.where(settings > 0, settings, 1.0)  # Any other row does not solve.
    for n in tapped.tolist():
        if curve := resolved.tap_curves.get(int(branches[n])):
            changes[..., n, :] = curve.at(ratio[..., n])
    return model._replace(ratio=ratio).changed_by(changes)
