"""A study, a set of units or a batch, in brief."""

import numpy as np

from varflow._files.studies.study import Study
from varflow._files.units import Units
from varflow._results.layout.blocks import Block, Headline, Table, count, figure, if_any
from varflow._results.layout.wording import describe_limits_held
from varflow_api.batch import Batch
from varflow_model.control_kinds import ControlKind


def study_blocks(study: Study) -> list[Block]:
    grid, controls = study.grid, study.controls
    sizes = ", ".join(f"{len(getattr(grid, t)):,} {t}" for t in ("buses", "generators", "branches"))
    columns = controls.names, controls.kind, controls.stepped
    values = np.transpose([controls.present, controls.lower, controls.upper])
    rows = [
        [name, ControlKind(kind).rules.unit, "yes" if stepped else "no", *map(figure, figures)]
        for name, kind, stepped, figures in zip(*columns, values, strict=True)
    ]
    terms = "; ".join(
        f"{w * term.sign:g} x {term.label}" for term, w in study.objective.terms.items()
    )
    holding = "switch to PQ at their Q limits" if study.q_limits else "always hold their voltages"
    scale = study.generation_scale
    generation = f", and generation is {scale:.0%}" if scale != 1 else ""
    return [
        Headline(f"{study.name}: {sizes} and {count(len(controls), 'control')}."),
        f"Objective: {terms}.",
        f"Limits checked: {describe_limits_held(study._resolved)}.",
        f"Loads are {study.load_scale:.0%} of the case's{generation}. Generators {holding}.",
        *if_any(Table(["Control", "Unit", "Stepped", "Present", "Minimum", "Maximum"], rows, 3)),
        *(f"Assumed: {text}" for text in study.assumptions),
        *(f"Warning: {text}" for text in study.warnings),
    ]


def units_blocks(units: Units) -> list[Block]:
    rows = [[u.name, f"{u.pmin_mw:g}", f"{u.pmax_mw:g}"] for u in units._definition.units]
    return [
        Headline(f"{units.name}: {count(len(rows), 'unit')}."),
        Table(["Unit", "Minimum, MW", "Maximum, MW"], rows),
        *(f"Warning: {text}" for text in units.warnings),
    ]


def batch_blocks(batch: Batch) -> list[Block]:
    solved = batch.converged
    shown = {"Losses, MW": batch.loss_mw, "Worst violation, p.u.": batch.worst_violation_pu}
    rows = [
        [label, *map(figure, np.percentile(column[solved], [0, 50, 100]))]
        for label, column in shown.items()
        if solved.any()
    ]
    text = f"{solved.sum():,} solved, and {batch.feasible.sum():,} within limits."
    return [
        Headline(f"{count(len(batch), 'power flow')}: {text}"),
        *if_any(Table(["", "Least", "Median", "Most"], rows)),
    ]
