"""Secure dispatch, checked by PYPOWER on the grid with each branch taken out."""

import pytest
from pypower import idx_brch, idx_bus
from support import oracle
from support.studies import bundled, confirm, moved


def security(outages, band, q_limits=True):
    return f"[security]\noutages = {outages}\nvoltage = {band}\nq_limits = {str(q_limits).lower()}"


def voltages_after(case_name, study, result, outage):
    case = oracle.with_settings(
        oracle.matpower_case(case_name), study.controls.names, result.vector
    )
    case["branch"][oracle.branch_row(case, outage), idx_brch.BR_STATUS] = 0
    return oracle.solve(case)["bus"][:, idx_bus.VM]


@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"stepped": True},
        pytest.param({"q": "none", "limits": "max_moves = 2"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_secure_optimum_holds_where_the_plain_one_breaks(client, load, tmp_path, variant):
    outages = ["6-9", "9-10", "28-27", "22-24"]
    study = load(bundled("ieee30", **variant, rest=security(outages, [0.94, 1.1], False)))
    effort = {"effort": 0.2}
    plain = client.optimize(load(bundled("ieee30", **variant)), parameters=effort)
    secure = client.optimize(study, parameters=effort)

    def worst_pu(result):
        after = [voltages_after("ieee30", study, result, outage) for outage in outages]
        return max(max(vm.max() - 1.1, 0.94 - vm.min()) for vm in after)

    assert worst_pu(plain) > 1e-3
    assert worst_pu(secure) <= 1e-5
    assert confirm(study, secure, tmp_path) > plain.loss_mw
    assert secure.security.price_mw == pytest.approx(secure.loss_mw - plain.loss_mw)
    assert (secure.security.set_aside, bool(secure.security.considered)) == ((), True)
    assert len(moved(secure)) <= (2 if "limits" in variant else 12)


def test_a_hopeless_outage_is_set_aside_and_spoils_nothing(client, load):
    everything = load(bundled("ieee30", rest=security('"all"', [0.95, 1.1])))
    result = client.optimize(everything)
    assert (result.feasible, result.security.set_aside) == (False, ("1-2",))
    assert {violation.outage for violation in result.violations} == {"1-2"}

    others = load(bundled("ieee30", rest=security(everything.outages[1:], [0.95, 1.1])))
    without = client.optimize(others)
    assert without.feasible
    assert result.loss_mw == pytest.approx(without.loss_mw, abs=1e-3)
    swarm = client.optimize(others, method="cpso", iterations=60)
    assert not swarm.feasible or swarm.loss_mw > without.loss_mw


def test_security_that_the_plain_optimum_already_has_is_free(client, load):
    result = client.optimize(load(bundled("ieee118", rest=security('"all"', [0.9, 1.1]))))
    assert (result.feasible, result.security.price_mw) == (True, 0)


def test_generator_outages_and_a_band_tighter_than_the_usual_one(client, load):
    outages = ["8-5", "38-37", "generator:10", "generator:69"]
    result = client.optimize(load(bundled("ieee118", rest=security(outages, [0.94, 1.06]))))
    assert result.feasible
    assert 0 < result.security.price_mw < 2.3


@pytest.mark.slow
def test_ieee118_against_every_branch(client, load):
    result = client.optimize(
        load(bundled("ieee118", stepped=True, rest='[security]\noutages="all"'))
    )
    assert result.security.set_aside == ("75-118",)
    assert {violation.outage for violation in result.violations} == {"75-118"}
    assert result.security.price_mw < 1.6
