"""Made-up pandapower grids, read, optimised and written back, with `runpp` as the judge."""

import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import varflow
from varflow_model.participation import Slack


def random_net(seed):
    rng, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=10)
    a, b, c, d, e, f = (pp.create_bus(net, kv) for kv in (110, 110, 110, 20, 10, 20))
    pp.create_ext_grid(net, a, 1.02, 3, slack_weight=2)
    pp.create_gen(net, b, 20, 1.01, slack_weight=1, min_q_mvar=-60, max_q_mvar=60)
    for start, end in (a, b), (b, c):
        pp.create_line_from_parameters(
            net, start, end, rng.uniform(20, 50), 0.1, 0.4, 9, 0.5, df=0.9
        )
    pp.create_impedance(net, a, c, 0.02, 0.1, 100, bf_pu=0.01, bt_pu=0.02)
    taps = {"tap_neutral": 0, "tap_min": -5, "tap_max": 5, "tap_step_percent": 1.5}
    taps |= {"tap_pos": int(rng.integers(-3, 4)), "tap_changer_type": "Ratio"}
    second = {"tap2_side": "hv", "tap2_neutral": 0, "tap2_pos": 1, "tap2_step_percent": 2}
    second |= {"tap2_step_degree": rng.choice([0, 60]), "tap2_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net,
        b,
        f,
        40,
        112,
        21,
        0.3,
        12,
        2,
        0.01,
        150,
        tap_side=rng.choice(["hv", "lv"]),
        **taps,
        **second,
    )
    pp.create_transformer3w_from_parameters(
        *(net, c, d, e, 110, 21, 10.5, 60, 40, 25, 11, 9, 14, 0.3, 0.3, 0.4, 3, 0.01, 0, 150),
        tap_side=rng.choice(["hv", "mv", "lv"]),
        tap_at_star_point=bool(rng.integers(2)),
        tap_step_degree=0,
        **taps,
    )
    shares = {"const_z_p_percent": 30, "const_i_p_percent": 20, "const_z_q_percent": 60}
    pp.create_load(net, d, rng.uniform(5, 25), 6, **shares)
    pp.create_load(net, f, rng.uniform(5, 25), 8, scaling=0.9)
    pp.create_motor(net, e, 6, 0.85, efficiency_percent=95, loading_percent=80)
    pp.create_shunt(net, f, -2, step=1, max_step=3)
    if seed % 2:
        pp.create_xward(net, c, 3, 1, 1, -2, 3, 60, 1.0)
    return net


def runpp(path, **options):
    net = pp.from_json(str(path))
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50, **options)
    return net


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_reading_and_writing_back(client, tmp_path_factory, seed):
    path, out = (tmp_path_factory.getbasetemp() / name for name in ("net.json", "out.json"))
    pp.to_json(random_net(seed), str(path))
    study = varflow.load_study(path)
    result = client.optimize(study, parameters={"effort": 0.05})
    varflow.save_case(study, result, out)
    assert [name[:3] for name in study.controls.names] == ["vol", "vol", "tap", "tap", "shu"]
    for file, ours in (path, result.before), (out, result.after):
        assert ours.buses["vm_pu"][:6] == pytest.approx(
            runpp(file).res_bus.vm_pu.to_numpy(), abs=1e-5
        )


def test_a_distributed_slack_follows_the_weights(client, tmp_path):
    pp.to_json(random_net(2), str(path := tmp_path / "net.json"))
    net = runpp(path, distributed_slack=True)
    ours = client.powerflow(varflow.load_study(path).replace(slack=Slack.DISTRIBUTED))
    assert ours.generators["p_mw"][:2] == pytest.approx([*net.res_gen.p_mw, *net.res_ext_grid.p_mw])


def test_loadings_are_pandapowers(client):
    net = runpp(path := Path(__file__).parent / "data" / "line_derating.json")
    loadings = [*net.res_line.loading_percent, *net.res_trafo.loading_percent]
    ours = [100 * v.value / v.limit for v in client.powerflow(path).violations]
    assert sorted(ours) == pytest.approx(sorted(each for each in loadings if each > 100))
    assert len(ours) == 2


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_net_is_taken_as_it_is_and_takes_the_result(client, seed):
    net = random_net(seed)
    study = varflow.load_study(net)
    pp.runpp(net, numba=False)
    loading = client.powerflow(study).branches["loading_percent"][:2]
    assert loading == pytest.approx(net.res_line.loading_percent, abs=1e-4)
    result, kinds = client.optimize(study), net.trafo.dtypes
    for _ in range(2):  # A second time changes nothing.
        varflow.apply_result(study, result, net)
        pp.runpp(net, numba=False)
        assert net.res_bus.vm_pu.tolist() == pytest.approx(
            result.after.buses["vm_pu"][:6], abs=1e-6
        )
    assert len(result.moves) > 2
    assert net.trafo.dtypes.equals(kinds)

    (other := random_net(seed)).trafo.drop(index=0, inplace=True)
    other.trafo3w.drop(index=0, inplace=True)
    with pytest.raises(varflow.InputError, match="network: has no trafo"):
        varflow.apply_result(study, result, other)
    assert other.ext_grid.vm_pu[0] == 1.02
    with pytest.raises(varflow.InputError, match="the study was not loaded from one"):
        varflow.apply_result("ieee14", client.optimize("ieee14"), net)
