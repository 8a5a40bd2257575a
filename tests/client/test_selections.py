"""Selections by area, zone, country and kV, and voltage bands. PYPOWER is the judge."""

import tomllib

import numpy as np
import pytest
from pypower import idx_brch, idx_bus, idx_gen
from support import harm, oracle, powsybl, studies

import varflow
from varflow._files.studies import study_template

RTS = oracle.matpower_path("case24_ieee_rts")
"""Four areas, at 138 and 230 kV."""
FREE = {"slack_p": False, "branch_flow": False}


@pytest.fixture(scope="module")
def case():
    return oracle.matpower_case("case24_ieee_rts")


def buses_in(case, area):
    return case["bus"][case["bus"][:, idx_bus.BUS_AREA] == area, idx_bus.BUS_I]


def branches_at(case, buses):
    return np.isin(case["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]], buses).any(axis=1)


def test_a_selection_gives_the_controls_that_naming_them_does(case):
    area = {"areas": [1]}
    blocks = {"voltages": {"buses": area}, "taps": {"branches": area}, "shunts": []}
    selected = varflow.load_study(RTS, controls=blocks)
    own = buses_in(case, 1)
    taps = case["branch"][branches_at(case, own) & (case["branch"][:, idx_brch.TAP] != 0)]
    assert selected.controls.names == [
        *(f"voltage:{bus:.0f}" for bus in np.intersect1d(own, case["gen"][:, idx_gen.GEN_BUS])),
        *(f"tap:{start:.0f}-{end:.0f}" for start, end in taps[:, :2]),
    ]
    assert 0 < len(taps) < 5


def test_names_go_before_selections_and_those_before_all():
    blocks = [
        {"buses": [13], "range": [0.98, 1.02]},
        {"buses": {"kv": [200, 300]}, "range": [0.97, 1.03]},
        {"buses": {"kv": [200, 300], "areas": [4]}, "range": [0.96, 1.04]},
        {"buses": "all", "range": [0.95, 1.05]},
    ]
    controls = varflow.load_study(RTS, controls={"voltages": blocks}).controls
    upper = dict(zip(controls.names, controls.upper, strict=True))
    assert [upper[f"voltage:{bus}"] for bus in (13, 14, 15, 1)] == [1.02, 1.03, 1.04, 1.05]


def test_only_what_is_not_locked_moves(client, case):
    study = varflow.load_study(RTS, controls={"locked": {"kv": [200, 300]}}, limits=FREE)
    moved = studies.moved(client.optimize(study))
    assert moved
    assert set(moved) <= {"voltage:1", "voltage:2", "voltage:7", "shunt:6"}


def test_outages_are_selected_again_for_a_new_case(case):
    study = varflow.load_study(RTS, security={"outages": {"areas": [3]}})
    assert len(study.outages) == branches_at(case, buses_in(case, 3)).sum()
    assert study.replace(security={"rating_scale": 1.1}, load_scale=0.9).outages == study.outages
    assert study.replace(security={"outages": ["1-2"]}).outages == ["1-2"]
    other = case | {"bus": case["bus"].copy()}
    other["bus"][0, idx_bus.BUS_AREA] = 3
    assert set(study.replace(case=other).outages) - set(study.outages) == {"1-2", "1-3", "1-5"}


@pytest.mark.parametrize("method", ["auto", "cpso"])
def test_a_band_in_kv_binds_and_pypower_confirms_it(client, tmp_path, method):
    free = varflow.load_study(RTS, limits=FREE)
    banded = free.replace(limits={"bands": [{"kv": [200, 300], "range_kv": [220, 236]}]})
    result = client.optimize(banded, method=method)
    harm.check_no_harm(client, banded, result)
    assert studies.confirm(banded, result, tmp_path) > client.optimize(free).loss_mw + 0.1
    bus = oracle.solve(oracle.read_m(tmp_path / "saved.m"))["bus"]
    kv = bus[:, idx_bus.VM] * bus[:, idx_bus.BASE_KV]
    assert 235 < kv[bus[:, idx_bus.BASE_KV] == 230].max() < 236.003
    assert client.bound(banded, time_limit_s=2).loss_mw <= result.loss_mw


def test_an_emergency_band_holds_after_an_outage(client, tmp_path):
    security = {"outages": ["3-24"], "voltage": [0.8, 1.2], "q_limits": False}
    free = varflow.load_study(RTS, limits=FREE, security=security)

    def voltage_after_outage(study):
        varflow.save_case(study, client.optimize(study), tmp_path / "saved.m")
        saved = oracle.read_m(tmp_path / "saved.m")
        saved["branch"][6, idx_brch.BR_STATUS] = 0
        return oracle.solve(saved)["bus"][2, idx_bus.VM]

    least = round(voltage_after_outage(free) + 0.005, 3)
    banded = free.replace(limits={"bands": [{"buses": [3], "emergency": [least, 1.1]}]})
    assert least - 1e-5 <= voltage_after_outage(banded) < least + 0.002


def test_a_later_band_wins_and_star_points_have_none(client, tmp_path):
    (path := tmp_path / "g.xiidm").write_text(powsybl.random_grid(0))
    bands = [{"range": [0.92, 1.08]}, {"buses": ["N1", "D"], "range": [0.97, 1.03]}]
    study = varflow.load_study(path, limits={"bands": bands})
    upper = dict(
        zip(study.grid.buses["name"], client.powerflow(study).buses["vm_max_pu"], strict=True)
    )
    assert [upper[name] for name in ("N0", "N1", "D", "star of T3")] == [1.08, 1.03, 1.03, np.inf]


def test_bands_outlast_a_saved_result(client, tmp_path):
    study = varflow.load_study(RTS, limits={"bands": [{"areas": [2], "range": [0.97, 1.04]}]})
    varflow.save_result(study, client.powerflow(study), tmp_path / "r.json")
    assert varflow.load_result(tmp_path / "r.json").study.limits == study.limits


def band(**keys):
    return {"limits": {"bands": [{"range": [0.95, 1.05]} | keys]}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (band(areas=[7]), r"limits.bands.areas: '7' is not among .*: it has 1, 2, 3, 4"),
        (band(countries=["FR"]), "it has no countries"),
        (band(areas=[]), "areas: is empty"),
        (band(kv=[380, 400]), "the grid has 230 kV, 138 kV"),
        (band(areas=[1], kv=[200, 300]), "the other keys select 138 kV"),
        (band(areas=[1], buses=[24]), "no bus meets all of its keys"),
        (band(range=[220, 240]), "voltages are in p.u."),
        (band(range=None, range_kv=[220, 240]), "bus 1, 2.*138 kV"),
        (band(range_kv=[220, 240]), "cannot be given together"),
        (band(range=[1.06, 1.1]), "set-point at bus 1, .* outside its band"),
        ({"controls": {"taps": {"branches": {"areas": [4], "buses": [22]}}}}, "selects no tap"),
        ({"controls": {"voltages": {"buses": {"area": [1]}}}}, 'did you mean "areas"'),
        ({"security": {"outages": {"zones": [9]}}}, "security.outages.zones: '9'"),
    ],
)
def test_a_refusal_says_what_the_grid_has(keys, message):
    with pytest.raises(varflow.InputError, match=message):
        varflow.load_study(RTS, **keys)


def test_a_new_study_file_lists_the_places_as_text(tmp_path):
    area = '<area id="A" name="North&#10;load_scale = 9" areaType="ControlArea">'
    area += '<voltageLevelRef id="VD"/></area>'
    (path := tmp_path / "g.xiidm").write_text(
        powsybl.random_grid(0).replace("<line", area + "<line", 1)
    )
    text = study_template(path, tmp_path)
    assert "areas: 1 (North load_scale = 9)." in text
    assert "voltage levels: 225 kV, 63 kV, 20 kV." in text
    assert tomllib.loads(text)["load_scale"] == 1
