"""Economic and emission dispatch, against published figures and the equal-incremental rule."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.processes import Service

import varflow
from optimizer_service.dispatch.problem import DispatchProblem
from varflow._files.units import Units, load_units
from varflow_api.codec import encode
from varflow_api.v1.optimizer_pb2 import SubmitJobRequest
from varflow_model.dispatch import Dispatch, KronLoss, Unit
from varflow_model.fleet import Fleet

SMOOTH = (
    Unit("A", 200, 450, 500, 5.3, 0.004),
    Unit("B", 150, 350, 400, 5.5, 0.006),
    Unit("C", 100, 225, 200, 5.8, 0.009),
)


@pytest.mark.parametrize(
    ("output_mw", "loss_mw", "cost", "emission"),
    [
        ([4.99963, 12.39288, 83.53982, 74.81549, 79.80016, 29.73322], 1.88119, 635.82043, None),
        ([41.09248, 46.3668, 54.44145, 39.03722, 54.44575, 51.54931], 3.53302, None, 0.194178),
        ([4.99999, 18.65873, 79.92917, 74.81325, 78.08865, 28.86638], 1.95617, 638.9073, 0.222796),
    ],
)
def test_table_3_of_gajic_arsic_and_jevtic(output_mw, loss_mw, cost, emission):
    fleet, output = Fleet(load_units("ceed30")._definition), np.array(output_mw)
    assert fleet.loss_mw(output) == pytest.approx(loss_mw, abs=1e-5)
    assert cost is None or fleet.cost(output) == pytest.approx(cost, abs=1e-4)
    assert emission is None or fleet.emission(output) == pytest.approx(emission, abs=1e-6)


@pytest.mark.filterwarnings("error")
@given(
    st.integers(1, 8), st.booleans(), st.sampled_from([0, 1e-9, 0.3, 0.9, 1]), st.integers(0, 99)
)
def test_every_point_balances_within_the_limits(count, lossy, loading, seed):
    rng = np.random.default_rng(seed)
    low = rng.uniform(0, 50, count)
    high = low + rng.choice([0, 20, 300], count)
    b, b0 = rng.normal(0, 5e-5, (count, count)) * lossy, rng.normal(0, 0.01, count) * lossy

    def delivered(p):
        return p.sum() - (p @ b @ p + b0 @ p + 0.1 * lossy)

    demand = delivered(low) + loading * (delivered(high) - delivered(low))
    units = tuple(Unit(str(i), low[i], high[i], b=1) for i in range(count))
    problem = DispatchProblem(Dispatch(units, demand, loss=KronLoss(b, b0, 0.1) if lossy else None))
    points = rng.uniform(-0.2, 1.2, (30, problem.dimension)).clip(0, 1)
    for point, output in zip(points, problem.settings(points), strict=True):
        assert delivered(output) == pytest.approx(demand, abs=1e-6)
        assert ((low <= output) & (output <= high)).all()
        assert problem.settings(point).tolist() == output.tolist()


@pytest.mark.parametrize(
    ("demand_mw", "output_mw"), [(800, [400, 250, 150]), (975, [450, 325, 200])]
)
def test_smooth_costs_meet_at_one_incremental_cost(client, demand_mw, output_mw):
    """At 8.5 $/MWh; then at 9.4, with the first unit at its maximum."""
    result = client.dispatch(Units("smooth", Dispatch(SMOOTH)), demand_mw=demand_mw, method="cpso")
    assert result.output_mw == pytest.approx(output_mw, abs=0.2)
    least = sum(u.a + u.b * p + u.c * p * p for u, p in zip(SMOOTH, output_mw, strict=True))
    assert result.cost == pytest.approx(least, abs=1e-3)
    assert (result.units, result.loss_mw, result.emission) == (("A", "B", "C"), 0, 0)


def test_a_convex_problem_has_no_false_minima(client):
    result = client.dispatch("ceed30", weight=0, method="cpso", iterations=100, trials=8)
    assert result.search.statistics.worst == pytest.approx(194.178511, abs=1e-4)


def test_the_front_runs_from_least_emission_to_least_cost(client):
    front = client.dispatch_front("ceed30", 3, method="msa", iterations=150, trials=2)
    optima = [194.178511, 430.851354, 635.819558]  # By branch and bound.
    assert [point.objective for point in front.points] == pytest.approx(optima, abs=0.7)
    assert [point.weight for point in front.points] == [0, 0.5, 1]
    for point in front.points:
        weighed = point.weight * point.cost + (1 - point.weight) * 1000 * point.emission
        assert point.objective == pytest.approx(weighed)
        assert point.output_mw.sum() - point.loss_mw == pytest.approx(283.4, abs=1e-6)
    assert not any(front.dominated)


def test_a_dispatch_needs_no_evaluator():
    with Service("powerflow") as gone:
        pass
    with (
        Service("optimizer", "--evaluators", gone.address) as optimizer,
        varflow.connect(optimizer=optimizer.address) as client,
    ):
        seen = []
        result = client.dispatch("ceed30", method="cpso", iterations=30, progress=seen.append)
    assert result.cost < 650
    assert seen[-1].best_vector.tolist() == result.output_mw.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demand_mw": 1026}, "demand_mw: the units can deliver from 450 to 1025 MW, not 1026"),
        ({"demand_mw": 449}, "from 450 to 1025 MW"),
        ({"demand_mw": float("nan")}, "from 450 to 1025 MW"),
        ({}, "demand_mw: is required; .* from 450 to 1025 MW"),
        ({"demand_mw": "much"}, "demand_mw: must be a number"),
        ({"demand_mw": 800, "weight": 1.5}, "weight: must be from 0 to 1"),
        ({"demand_mw": 800, "weight": 0.5}, "no unit has emission"),
        ({"demand_mw": 800, "emission_price": -1}, "emission_price: must be a positive"),
    ],
)
def test_what_cannot_be_dispatched_is_refused(client, arguments, message):
    with pytest.raises(varflow.InputError, match=message):
        client.dispatch(Units("smooth", Dispatch(SMOOTH)), **arguments)


@pytest.mark.parametrize(
    ("dispatch", "message"),
    [
        (Dispatch((), 1), "dispatch.units: there must be from 1"),
        (Dispatch(SMOOTH, 2000), "dispatch.demand_mw: the units can deliver"),
        (Dispatch((Unit("A", 0, np.nan),), 1), r"dispatch.units\[0\].pmax_mw: must be finite"),
        (Dispatch(SMOOTH, 800, loss=KronLoss(np.zeros((2, 2)))), "dispatch.loss.b: is 2 by 2"),
        (Dispatch(SMOOTH, 800, loss=KronLoss(np.eye(3) / 50)), "loss.b: .* must be in 1/MW"),
    ],
)
def test_the_service_checks_a_dispatch_itself(client, dispatch, message):
    request = SubmitJobRequest()
    encode(dispatch, request.dispatch)
    with pytest.raises(varflow.InputError, match=message):
        client._submit(request)
