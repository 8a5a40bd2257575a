"""Made-up pandapower grids, read, optimised and written back, with `runpp` as the judge."""

from pathlib import Path

import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.pandapower_nets import random_net, runpp

import varflow
from varflow_model.participation import Slack


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_reading_and_writing_back(client, tmp_path_factory, seed):
    path, out = (tmp_path_factory.getbasetemp() / name for name in ("net.json", "out.json"))
    pp.to_json(random_net(seed), str(path))
    study = varflow.load_study(path)
    result = client.optimize(study, parameters={"effort": 0.05}, explain=False)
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
    result, kinds = (
        client.optimize(study, explain=False, parameters={"effort": 0.05}),
        net.trafo.dtypes,
    )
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
