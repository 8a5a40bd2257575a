"""Running a paper's experiments."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from varflow._client import Client
from varflow._client.progress import Listener, part_of
from varflow._client.requests import Options
from varflow._files.studies import load_study
from varflow._files.studies.study import Study
from varflow._files.units import load_units
from varflow._papers.papers import PAPERS, DispatchClaim, GridClaim, Paper
from varflow._results.reproduction import (
    DispatchExperiment,
    GridExperiment,
    Margins,
    OutOfRange,
    PrintedDispatch,
    Reproduction,
)
from varflow_model.arrays import Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.fleet import Fleet
from varflow_model.limits import GeneratorQ, Range
from varflow_model.objective import Objective

_RELAXATIONS = 20
"""Counted rather than timed, so that every run proves the same."""


def reproduce(
    client: Client,
    name: str,
    seed: int = 0,
    trials: int | None = None,
    progress: Listener | None = None,
) -> Reproduction:
    paper = PAPERS[name]
    # No paper repairs its points.
    options = Options(seed=seed, trials=(trials := trials or paper.trials), repair=False)
    count = len(paper.grids) + len(paper.dispatches)
    grids = tuple(
        _grid(client, paper, claim, options, part_of(progress, i, count))
        for i, claim in enumerate(paper.grids)
    )
    dispatches = tuple(
        _dispatch(client, claim, options, part_of(progress, i, count))
        for i, claim in enumerate(paper.dispatches, start=len(grids))
    )
    return Reproduction(name, paper.citation, paper.note, seed, trials, grids, dispatches)


def _grid(
    client: Client, paper: Paper, claim: GridClaim, options: Options, progress: Listener | None
) -> GridExperiment:
    objective = Objective(loss=1.0, voltage_profile=paper.voltage_profile)
    study = load_study(claim.study)._with(load_scale=claim.load_scale, objective=objective)
    options = options | Options(
        method=claim.method, max_evaluations=claim.max_evaluations, population=claim.population
    )
    loosened = _loosened(study, claim)
    loose = client.optimize(loosened, progress=part_of(progress, 0, 2), **options)
    full = client.optimize(study, progress=part_of(progress, 1, 2), **options)

    margins = None
    if claim.margins_mw:
        bus = paper.weakest_bus[claim.study]
        noses = (_nose_mw(client, study, bus, v) for v in (None, loose.vector, full.vector))
        margins = Margins(bus, *claim.margins_mw, *noses)
    controls = study.controls
    return GridExperiment(
        study=claim.study,
        method=claim.method,
        load_scale=claim.load_scale,
        claimed_loss_mw=claim.loss_mw,
        printed=client.powerflow(study, claim.settings) if claim.settings else None,
        out_of_range=_out_of_range(controls.names, claim.settings, controls.lower, controls.upper),
        loose=loose,
        full=full,
        margins=margins,
        loose_bound=client.bound(loosened, max_relaxations=_RELAXATIONS),
        full_bound=client.bound(study, max_relaxations=_RELAXATIONS),
    )


def _loosened(study: Study, claim: GridClaim) -> Study:
    """With no generator Q limits, the paper's voltage band, and room for its printed settings."""
    definition = study._definition
    limits = dataclasses.replace(definition.limits, generator_q=GeneratorQ.NONE)
    if claim.voltage_pu:
        limits = dataclasses.replace(limits, load_voltage=Range(*claim.voltage_pu))
    controls = []
    for i, control in enumerate(definition.controls):
        span = [control.lower, control.upper, *claim.settings[i : i + 1]]
        if claim.voltage_pu and control.kind is ControlKind.VOLTAGE:
            span += claim.voltage_pu
        controls.append(dataclasses.replace(control, lower=min(span), upper=max(span)))
    return study._with(limits=limits, controls=tuple(controls))


def _nose_mw(client: Client, study: Study, bus: int, vector: Floats | None) -> float:
    load_mw = study._resolved.injections.load_mva[study._resolved.names.bus(bus, "bus")].real
    return float(load_mw + client.loadability(study, vector, bus=bus, q_limits=False).margin_mw)


def _dispatch(
    client: Client, claim: DispatchClaim, options: Options, progress: Listener | None
) -> DispatchExperiment:
    units = load_units(claim.units, weight=claim.weight)
    result = client.dispatch(units, progress=progress, **(options | Options(method=claim.method)))
    printed = None
    if claim.output_mw:
        fleet, output = Fleet(units._definition), np.array(claim.output_mw)
        names = [f"unit {name}" for name in result.units]
        printed = PrintedDispatch(
            objective=float(fleet.objective(output)),
            cost=float(fleet.cost(output)),
            emission=float(fleet.emission(output)),
            loss_mw=float(fleet.loss_mw(output)),
            surplus_mw=float(fleet.delivered_mw(output)) - result.demand_mw,
            out_of_range=_out_of_range(names, claim.output_mw, fleet.pmin_mw, fleet.pmax_mw),
        )
    return DispatchExperiment(
        claim.units, claim.method, claim.weight, claim.objective, printed, result
    )


def _out_of_range(
    names: Sequence[str], values: Sequence[float], lower: Floats, upper: Floats
) -> tuple[OutOfRange, ...]:
    return tuple(
        OutOfRange(names[i], value, limit)
        for i, value in enumerate(values)
        if (limit := float(np.clip(value, lower[i], upper[i]))) != value
    )
