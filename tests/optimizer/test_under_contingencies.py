"""Searches and schedules under contingencies of several devices, confirmed by PYPOWER."""

import numpy as np
import pytest
from support import oracle
from support.tripping import tripped

import varflow

RTS = {
    "tower 12": ["115-121#1", "115-121#2"],
    "tower 25": ["219-220#1", "219-220#2"],
    "tower 31": ["318-321#1", "318-321#2"],
    "busbar 109": ["bus:109"],
    "unit and reactor": ["generator:113", "shunt:106", "load:108"],
}
BAND = 0.97, 1.06


def secured(source, sets, band, **keys):
    blocks = [{"name": name, "trip": trip} for name, trip in sets.items()]
    security = {"contingencies": blocks, "voltage": list(band), "q_limits": False}
    return varflow.load_study(source, security=security, **keys)


def worst_excess(case, sets, band):
    """By PYPOWER."""
    voltages = []
    for trip in sets.values():
        left = tripped(case, trip)
        voltages += oracle.solve(left)["bus"][left["bus"][:, 1] != 4, 7].tolist()
    return max(band[0] - min(voltages), max(voltages) - band[1])


def test_auto_secures_double_circuits_and_a_busbar_fault_on_rts_gmlc(client):
    path = oracle.matpower_path("case_RTS_GMLC")
    study, case = secured(path, RTS, BAND, limits={"branch_flow": False}), oracle.read_m(path)
    result = client.optimize(study, explain=False)
    assert worst_excess(case, RTS, BAND) > 0.005
    assert result.feasible
    advised = oracle.with_settings(case, study.controls.names, result.vector)
    assert worst_excess(advised, RTS, BAND) < 1e-5
    headline = repr(result._repr_html_())
    assert "0 violate" in headline
    assert "Load is lost after 2" in headline


SETS, NARROW = {"a": ["9-14", "load:4"], "b": ["bus:13", "shunt:9"]}, (1.0, 1.1)


def test_a_population_method_keeps_to_them(client):
    study = secured("ieee14", SETS, NARROW, limits={"generator_q": "none"})
    case = oracle.matpower_case("ieee14")
    result = client.optimize(study, method="pso", iterations=40)
    advised = oracle.with_settings(case, study.controls.names, result.vector)
    assert worst_excess(advised, SETS, NARROW) < 1e-5 < worst_excess(case, SETS, NARROW)


def test_a_schedule_keeps_to_them_in_every_period(client):
    study = secured("ieee14", SETS, NARROW, limits={"generator_q": "none"})
    result = client.schedule(study, {"time": ["00:00", "01:00"], "load_scale": [0.8, 1.1]})
    for period, scale in zip(result.periods, (0.8, 1.1), strict=True):
        case = oracle.matpower_case("ieee14")
        case["bus"][:, 2:4] *= scale
        advised = oracle.with_settings(case, list(period.settings), list(period.settings.values()))
        assert period.feasible
        assert worst_excess(advised, SETS, NARROW) < 1e-5


def test_sensitivities_after_a_contingency_match_differences(client):
    study = secured("ieee14", SETS, NARROW)
    steps = np.diag(1e-5 * study._resolved.control_base)
    for name in SETS:
        up, down = (
            client.evaluate(study, vectors, details=True, outages=[name], outage_buses=[14]).details
            for vectors in (study.controls.present + steps, study.controls.present - steps)
        )
        slopes = (up.outage_vm_pu - down.outage_vm_pu)[:, 0] / (2 * steps.diagonal())
        found = client.sensitivities(study, buses=[14], outage=name)
        assert found.vm_pu[0] == pytest.approx(slopes, abs=1e-4)
