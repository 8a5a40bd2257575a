"""Sensitivities, in brief."""

import numpy as np

from varflow._results.layout.blocks import Block, Headline, Table, count, figure, if_any
from varflow_api.sensitivities import Sensitivities

_MOST_CONTROLS = 30


def sensitivity_blocks(found: Sensitivities) -> list[Block]:
    if not found.converged:
        problem = "the power flow does not solve, or its Jacobian is singular"
        return [Headline(f"There are no sensitivities: {problem}.", "bad")]
    matrices = {
        "Voltage, p.u.": found.vm_pu,
        "Generator Q, MVAr": found.generator_q_mvar,
        "Generator P, MW": found.generator_p_mw,
        "Loading, MVA": found.flow_mva,
    }
    columns = {"Losses, MW": found.loss_mw} | {
        label: matrix[abs(matrix).argmax(axis=0), np.arange(matrix.shape[1])]
        for label, matrix in matrices.items()
        if len(matrix)
    }
    rows = [
        [name, *(figure(column[n], 6) for column in columns.values())]
        for n, name in enumerate(found.control_names[:_MOST_CONTROLS])
    ]
    blocks: list[Block] = [
        Headline(f"Sensitivities to {count(len(found.loss_mw), 'control')}."),
        "Each figure is for one unit of the control, at the chosen element that changes most.",
        *if_any(Table(["Control", *columns], rows)),
    ]
    if rest := len(found.loss_mw) - len(rows):
        blocks.append(f"and {rest:,} more.")
    return blocks
