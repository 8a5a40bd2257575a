"""What a bound covers: why a study can have none, and what its relaxation leaves out."""

import numpy as np

from varflow_model.arrays import Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.errors import some
from varflow_model.limits import ViolationKind
from varflow_model.moves import Moves
from varflow_model.objective import TERMS
from varflow_model.resolved import ResolvedStudy


def control_ranges(moves: Moves) -> Floats:
    """The lowest and highest setting of each control. Any may keep its present one."""
    ends = np.where(moves.locked, moves.present, moves.stepless)
    return np.array([np.minimum(ends[0], moves.present), np.maximum(ends[1], moves.present)])


def obstacle(resolved: ResolvedStudy, most_vm_pu: Floats) -> str:
    """Why no bound can be given, or nothing. `most_vm_pu` is by energised bus."""
    if resolved.scope.is_stated:
        return "a proof covers the losses and limits of a whole grid, and the study has a scope"
    if len(resolved.participants.generator):
        return "how a distributed slack shares the losses has no useful convex relaxation"
    if not np.isfinite(most_vm_pu).all():
        numbers = resolved.grid.buses["number"][resolved.topology.live_bus]
        unlimited = some(numbers[np.isinf(most_vm_pu)])
        return f"a proof needs an upper voltage limit at bus {unlimited}"
    return ""


def left_out(resolved: ResolvedStudy, moves: Moves) -> tuple[str, ...]:
    study, controls, regulation = resolved.study, resolved.controls, resolved.regulation
    taps = controls.row[controls.kind == ControlKind.TAP].tolist()
    others = study.objective.terms.keys() - {TERMS["loss"]} or study.objective.penalty
    set_apart = (controls.kind == ControlKind.VOLTAGE) & np.not_equal(
        moves.stepless, moves.range
    ).any(axis=0)
    fixed = regulation.holds_voltage.sum() > np.count_nonzero(controls.kind == ControlKind.VOLTAGE)
    candidates = {
        "the devices' steps": controls.stepped.any(),
        "the least change of a move": any(control.min_change for control in study.controls),
        "the ganging of taps": ((moves.size > 1) & ~moves.groups.tied).any(),
        "the moving together of plants and of parallel transformers": moves.groups.tied.any()
        or len(resolved.sums.rows[ViolationKind.PLANT_SHARE]) > 0,
        "the reserves": bool(study.limits.reserves or study.limits.large_unit_reserve),
        "the voltage margin": study.limits.soft_voltage_margin and study.limits.voltage_margin,
        "the regulators of taps and shunts": len(resolved.automatic) > 0,
        "the load errors": bool(study.uncertainty),
        "the exchanges": bool(study.limits.exchanges),
        "the cap on moves": study.limits.max_moves is not None,
        "the cost of moves": moves.cost.any(),
        "the outages": bool(resolved.outages),
        "the least margin": study.limits.min_margin_mw is not None,
        "the objective's terms other than losses": bool(others),
        "the set-points of generators that can saturate": study.q_limits
        and (fixed or set_apart.any()),
        "how generators share the regulation of a bus": any(
            len(group.members) > 1 for group in regulation.groups
        ),
        "how DC links follow the angles": len(resolved.converters.bus) > 0,
        "which impedance goes with which tap position": bool(resolved.tap_curves.keys() & taps),
        "which real power goes with which position of a bank": bool(resolved.bank_curves),
        "how compensators follow the voltage": regulation.compensated.any()
        or len(regulation.sloped) > 0,
    }
    return tuple(text for text, applies in candidates.items() if applies)
