"""A pandapower file, solved by `runpp`."""

import logging
import warnings
from collections.abc import Sequence

import numpy as np

from varflow._cross_check.peer import PeerSolution, Unsolved
from varflow._files.studies.study import Study
from varflow._files.studies.write_back import targets_of, written_back
from varflow._files.text import decode, printable
from varflow_api.search import Setting
from varflow_api.solution import Solution
from varflow_model.arrays import Floats
from varflow_model.participation import Slack

NAME = "pandapower"
_LOADS = "load", "motor", "asymmetric_load"
_GENERATION = dict.fromkeys(("gen", "sgen", "storage", "dcline"), "p_mw")
_GENERATION |= dict.fromkeys(("ward", "xward"), "ps_mw")
_BRANCHES = "line", "trafo", "trafo3w", "impedance", "tcsc", "switch"
_WITHIN_DEVICES = "xward ", "ssc "
"""pandapower counts the losses in these branches of ours as power that the device draws."""


def solve(study: Study, vector: Floats, ours: Solution, moves: Sequence[Setting]) -> PeerSolution:
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    import pandapower

    saved = written_back(study._case, study._resolved, vector, "--cross-check", targets_of(moves))
    options = {
        "enforce_q_lims": study.q_limits,
        "distributed_slack": study.slack is Slack.DISTRIBUTED,
    }
    options |= {"numba": False}
    try:
        with warnings.catch_warnings(action="ignore"):
            net = pandapower.from_json_string(decode(saved.data, study.name).text, convert=True)
            for table in _LOADS:
                net[table]["scaling"] *= study.load_scale
            for table, column in _GENERATION.items():
                net[table][column] *= study.generation_scale
            net.user_pf_options |= options | {"max_iteration": 50}
            pandapower.runpp(net, run_control=study._definition.acts_before_outages)
    except Exception as error:  # It raises errors of many kinds, as for no convergence.
        raise Unsolved(printable(f"{type(error).__name__}: {error}")) from None
    flows = [net[f"res_{table}"].filter(regex="^p_(from|to|hv|mv|lv)_mw$") for table in _BRANCHES]
    loss_mw = sum(np.nansum(each.to_numpy(float)) for each in flows)
    if ours.converged:
        inner = [own.startswith(_WITHIN_DEVICES) for own in study.grid.branches["id"]]
        loss_mw += (ours.branches["p_from_mw"] + ours.branches["p_to_mw"])[inner].sum()
    voltages = net.res_bus["vm_pu"].fillna(0.0)
    return PeerSolution(float(loss_mw), {index + 1: vm for index, vm in voltages.items()})
