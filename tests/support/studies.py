"""Variants of the bundled studies as files, and PYPOWER's verdict on a result."""

import dataclasses
import re
import threading

import numpy as np
from pypower import idx_brch, idx_bus, idx_gen

import varflow
from optimizer_service.monitor import Monitor
from optimizer_service.nlp.nlp import Nlp
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.problem.targets import Targets
from support import grids, oracle
from varflow._files.cases.bundled import bundled_text
from varflow_model.objective import Objective

TOLERANCE_PU = 1e-5


def bundled(name, stepped=False, q="all", top="", limits="", taps="", rest=""):
    """The text of a study. Steps are 0.01 and 1 MVAr, unless it has its own."""
    text = bundled_text(f"{name}.toml").replace('generator_q = "all"', f'generator_q = "{q}"')
    if not stepped:
        text = re.sub(r"(?m)^step.*\n", "", text)
    elif "\nstep" not in text:
        text = text.replace("taps]]", "taps]]\nstep = 0.01")
        text = text.replace("shunts]]", "shunts]]\nstep_mvar = 1")
    text = text.replace("taps]]", f"taps]]\n{taps}").replace("[limits]", f"[limits]\n{limits}")
    return f"{top}\n{text.partition('[objective]')[0]}\n{rest}\n"


def whole_case(name, stepped=False):
    """Every control of a MATPOWER case, with slack P and ratings left free."""
    return f"""
        case = '{oracle.matpower_path(name)}'
        [controls.voltages]
        [[controls.taps]]
        branches = "all"
        step = {0.0125 * stepped}
        [[controls.shunts]]
        buses = "all"
        step_mvar = {1 * stepped}
        [limits]
        slack_p = false
        branch_flow = false
    """


def moved(result):
    return [setting.name for setting in result.controls if setting.after != setting.before]


def confirm(study, result, folder):
    """Solve the saved case with PYPOWER, check its limits and steps, and return its losses."""
    varflow.save_case(study, result, folder / "saved.m")
    solved = oracle.solve(oracle.read_m(folder / "saved.m"))
    bus, gen, base = solved["bus"], solved["gen"], solved["baseMVA"]
    limits, controls = study.limits, study.controls
    assert result.feasible
    assert (bus[:, idx_bus.VM] <= result.after.buses["vm_max_pu"] + TOLERANCE_PU).all()
    assert (bus[:, idx_bus.VM] >= result.after.buses["vm_min_pu"] - TOLERANCE_PU).all()
    slack = np.isin(gen[:, idx_gen.GEN_BUS], bus[bus[:, idx_bus.BUS_TYPE] == 3, idx_bus.BUS_I])
    held = {"all": gen, "except-slack": gen[~slack]}.get(limits.generator_q)
    if held is not None:
        # PYPOWER gives no Q for a generator with infinite limits.
        held = held[np.isfinite(held[:, idx_gen.QMAX] - held[:, idx_gen.QMIN])]
        assert oracle.worst_q_excess_mvar({"gen": held}) <= TOLERANCE_PU * base
    if limits.branch_flow:
        rated = solved["branch"][solved["branch"][:, idx_brch.RATE_A] > 0]
        for p, q in ((idx_brch.PF, idx_brch.QF), (idx_brch.PT, idx_brch.QT)):
            overload = np.hypot(rated[:, p], rated[:, q]) - rated[:, idx_brch.RATE_A]
            assert overload.max(initial=0) <= TOLERANCE_PU * base
    changed = result.vector != controls.present
    assert (controls.snap(result.vector) == result.vector)[changed].all()
    assert abs(oracle.loss_mw(solved) - result.loss_mw) < 1e-4
    return oracle.loss_mw(solved)


def begun(client, study):
    """The optimizer's view of a study, in this process."""
    problem = ReactiveProblem(study.export(), client._services.evaluators())
    problem.begin(Monitor(threading.Event()))
    return problem


def nlp_of(client, study):
    problem = begun(client, study)
    nlp = Nlp(problem, problem.moves.movable & (not problem.moves.limited), lambda: False)
    nlp.aim_at(Targets(problem.table, problem.scale))
    return nlp


def awkward(seed):
    """A made-up grid that also has ratings and magnetising branches."""
    study = varflow.load_study(grids.random_case(seed))
    branches, rng = study.grid.branches.copy(), np.random.default_rng(seed)
    for column in ("from_g_pu", "from_b_pu", "to_g_pu", "to_b_pu"):
        branches[column] = rng.uniform(0, 0.01, len(branches))
    branches["rating_mva"] = rng.choice([0, 10, 500], len(branches))
    grid = dataclasses.replace(study.grid, branches=branches)
    return study.replace(case=grid, load_scale=0.9, objective=Objective(1.0, 2.0, 0.5))
