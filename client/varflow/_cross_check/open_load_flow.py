"""A file in any format but pandapower's, solved by PowSyBl's Open Load Flow."""

import io
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from varflow._cross_check.peer import PeerSolution, Unsolved
from varflow._files.cases.columns import BUS
from varflow._files.formats.powsybl import cgmes
from varflow._files.formats.powsybl.library import import_pypowsybl
from varflow._files.formats.reading import FORMATS
from varflow._files.studies.save import matpower_struct
from varflow._files.studies.study import Study
from varflow._files.studies.write_back import targets_of, written_back
from varflow._files.text import decode, printable, without_xml_declaration
from varflow_api.search import Setting
from varflow_api.solution import Solution
from varflow_model.arrays import Floats
from varflow_model.participation import Slack

NAME = "Open Load Flow"
_LIKE_OURS = {
    "useLoadModel": "true",
    "voltagePerReactivePowerControl": "true",
    "newtonRaphsonConvEpsPerEq": "1e-8",
    "slackBusPMaxMismatch": "1e-4",
    "maxNewtonRaphsonIterations": "50",
    "maxOuterLoopIterations": "100",
    "transformerVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
    "shuntVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
}


def takes_own_file(study: Study) -> bool:
    """Otherwise it is given the case that `save_case` writes for MATPOWER."""
    return bool(study._case.source and FORMATS[study._case.source.form].write)


def solve(study: Study, vector: Floats, ours: Solution, moves: Sequence[Setting]) -> PeerSolution:
    pypowsybl = import_pypowsybl("--cross-check", NAME)
    try:
        network = _load(pypowsybl, study, vector, ours, moves)
        theirs = _matching_buses(study, network)
        results = pypowsybl.loadflow.run_ac(network, _parameters(pypowsybl, study, theirs))
    except pypowsybl.PyPowsyblError as error:
        raise Unsolved(printable(str(error))) from None
    if not results or results[0].status.name != "CONVERGED":
        raise Unsolved(printable(results[0].status_text) if results else "it finds no grid")
    tables = (
        network.get_lines(),
        network.get_2_windings_transformers(),
        network.get_3_windings_transformers(),
    )
    boundary = network.get_boundary_lines(all_attributes=True)
    loss_mw = sum(np.nansum(table.filter(regex=r"^p\d$")) for table in tables)
    loss_mw += np.nansum(boundary["p"] + boundary["boundary_p"])
    if not takes_own_file(study):  # MATPOWER has branches' own shunts at their buses.
        loss_mw += _iron_losses_mw(study, vector, ours)
    buses, nominal_kv = network.get_buses(), network.get_voltage_levels()["nominal_v"]
    vm_pu = (buses["v_mag"] / nominal_kv[buses["voltage_level_id"]].to_numpy()).fillna(0.0)
    return PeerSolution(
        float(loss_mw), {number: float(vm_pu[bus]) for number, bus in theirs.items()}
    )


def _load(
    pypowsybl: Any, study: Study, vector: Floats, ours: Solution, moves: Sequence[Setting]
) -> Any:
    if not takes_own_file(study):
        from scipy.io import savemat

        struct = matpower_struct(study, vector, ours)
        kept = {key: struct[key] for key in ("baseMVA", "bus", "gen", "branch")} | {"version": "2"}
        with TemporaryDirectory() as folder:
            savemat(path := Path(folder, "grid.mat"), {"mpc": kept})
            return pypowsybl.network.load(str(path))
    saved = written_back(study._case, study._resolved, vector, "--cross-check", targets_of(moves))
    if saved.form == "cgmes":
        network = pypowsybl.network.load_from_binary_buffer(
            io.BytesIO(cgmes.as_one_model(saved.data))
        )
    else:
        text = without_xml_declaration(decode(saved.data, study.name).text)
        name = f"grid{FORMATS[saved.form].extensions[0]}"
        combined = {"ucte.import.combine-phase-angle-regulation": "true"}
        network = pypowsybl.network.load_from_string(name, text, combined)
    if study.load_scale != 1:
        network.update_loads(network.get_loads(attributes=["p0", "q0"]) * study.load_scale)
        lines = network.get_boundary_lines(attributes=["p0", "q0"])
        network.update_boundary_lines(lines * study.load_scale)
    for table in ("generators", "batteries", "hvdc_lines") if study.generation_scale != 1 else ():
        targets = getattr(network, f"get_{table}")(attributes=["target_p"])
        getattr(network, f"update_{table}")(targets * study.generation_scale)
    return network


def _iron_losses_mw(study: Study, vector: Floats, ours: Solution) -> float:
    if not ours.converged:
        return 0.0
    moved = matpower_struct(study, vector, ours)["bus"][:, BUS["GS"]] - study._resolved.shunt_mw
    return float(moved @ ours.buses["vm_pu"] ** 2)


def _matching_buses(study: Study, network: Any) -> dict[int, str]:
    """By our number: the id of the bus that PowSyBl solves. Its importers name buses so."""
    tables = network.get_bus_breaker_view_buses(), network.get_busbar_sections()
    known = {own.strip(): bus for table in tables for own, bus in table["bus_id"].items() if bus}
    found = {}
    for number, own in study.grid.buses[["number", "id"]].tolist():
        if bus := known.get((own or f"B{number}") if takes_own_file(study) else f"BUS-{number}"):
            found[number] = bus
    return found


def _parameters(pypowsybl: Any, study: Study, theirs: dict[int, str]) -> Any:
    """With our slacks. Regulators of taps and shunts act only if the study's do."""
    numbers = study.grid.buses["number"][study._resolved.topology.slack].tolist()
    slacks = [theirs[number] for number in numbers if number in theirs]
    named = {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(slacks)} if slacks else {}
    # PowSyBl takes a unit at 0 MW with a higher minimum as stopped. In other tools' files it runs.
    source = study._case.source
    is_own_format = bool(source and source.form in ("xiidm", "jiidm"))
    stopped = {"generatorsWithZeroMwTargetAreNotStarted": str(is_own_format).lower()}
    return pypowsybl.loadflow.Parameters(
        distributed_slack=study.slack is Slack.DISTRIBUTED,
        use_reactive_limits=study.q_limits,
        transformer_voltage_control_on=study._definition.acts_before_outages,
        shunt_compensator_voltage_control_on=study._definition.acts_before_outages,
        read_slack_bus=not slacks,
        voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
        component_mode=pypowsybl.loadflow.ComponentMode.ALL_CONNECTED,
        provider_parameters=_LIKE_OURS | named | stopped,
    )
