"""Each method's update, against a step worked number by number from its equations.

The method's random draws are recorded, and the working takes them in the order drawn.
"""

import math
from collections import deque

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from optimizer_service.population import METHODS
from optimizer_service.ranking import Scores


class Recorder:
    def __init__(self, seed=3):
        self._rng, self._draws = np.random.default_rng(seed), deque()

    def __getattr__(self, name):
        def draw(*args, **kwargs):
            self._draws.append(value := getattr(self._rng, name)(*args, **kwargs))
            return np.copy(value)

        return draw

    def take(self, count=None):
        return [self._draws.popleft() for _ in range(count)] if count else self._draws.popleft()

    def forget(self):
        self._draws.clear()


def start(name, population, dimension=3, iterations=10, **parameters):
    rng = Recorder()
    method = METHODS[name](**parameters)
    return method.start(dimension, population, iterations, rng), rng


def bowl(points):
    return ((np.asarray(points) - 0.3) ** 2).sum(axis=-1)


def step(method, objective=None):
    """Score the points asked, and return them."""
    points = method.ask().copy()
    values = bowl(points) if objective is None else np.full(len(points), float(objective))
    method.tell(Scores(np.zeros(len(points)), values, np.ones(len(points), bool)))
    return points


def clip(value, low=0.0, high=1.0):
    return min(max(value, low), high)


def logistic(x):
    return 4 * x * (1 - x)


def tent(x):
    return np.where(x <= 0.5, 2 * x, 2 * (1 - x))


def pulls(x, own, r1, r2):
    for i in range(len(x)):
        if bowl(x[i]) < bowl(own[i]):
            own[i] = x[i]
    leader = min(own, key=bowl)
    for i, n in np.ndindex(x.shape):
        mine, ours = own[i, n] - x[i, n], leader[n] - x[i, n]
        yield (i, n), 2.05 * r1[i, n] * mine + 2.05 * r2[i, n] * ours


@pytest.mark.parametrize("name", ["pso", "cpso"])
def test_pso_and_cpso(name):
    method, rng = start(name, 5)
    beta = rng.take() if name == "cpso" else 1
    x = rng.take()
    v, own = np.zeros_like(x), x.copy()
    for t in range(1, 5):
        assert_allclose(step(method), x, atol=1e-8)
        r1, r2 = rng.take()
        rng.forget()
        w, k = 0.9 - 0.5 * t / 10, 0.729843788
        if name == "cpso":
            beta, k = logistic(beta), 1
        for at, pull in pulls(x, own, r1, r2):
            v[at] = clip(k * (w * beta * v[at] + pull), -0.2, 0.2)
        x = (x + v).clip(0, 1)


def test_icpso():
    method, rng = start("icpso", 4, speed_limit=1)
    chaotic, first = rng.take(2)
    rng.forget()
    x = np.array([first := logistic(first) for _ in range(4)])
    low, high = (
        1.08 * mass ** (1 / 3) * 9.81**0.5 / 0.53 * 0.0465**-0.25 * 1.21 ** (-1 / 3)
        for mass in (0.013, 0.104)
    )
    assert (low, high) == pytest.approx((3.0, 6.1), abs=0.05)
    v, own = np.zeros_like(x), x.copy()
    for _ in range(4):
        assert_allclose(step(method), x, atol=1e-8)
        (r1, r2), _, flap = rng.take(3)
        chaotic, hertz = logistic(chaotic), low + flap * (high - low)
        for (i, n), pull in pulls(x, own, r1, r2):
            v[i, n] = clip(0.729 * ((0.4 + 0.5 * chaotic) * v[i, n] + pull * hertz[i, 0]), -1, 1)
        x = (x + v / hertz).clip(0, 1)


@pytest.mark.parametrize("name", ["psogsa", "cpsogsa"])
def test_psogsa_and_cpsogsa(name):
    method, rng = start(name, 4, iterations=100)
    chaotic = rng.take() if name == "cpsogsa" else None
    x = rng.take()
    v, seen = np.zeros_like(x), []
    for t in range(1, 4):
        assert_allclose(step(method), x, atol=1e-6)
        g = math.exp(-20 * t / 100)
        if chaotic is not None:
            rng.take()
            chaotic = 1 / chaotic % 1
            g += chaotic * (0.2 - t / 100 * (0.2 - 1e-10))
        share, (r0, r1, r2) = rng.take(2)
        f, best = bowl(x), min(seen := [*seen, *x], key=bowl)
        mass = (f - f.max()) / (f.min() - f.max())
        for i in range(4):
            a = sum(
                share[i, j] * g * mass[j] / mass.sum() * (x[j] - x[i]) / math.dist(x[i], x[j])
                for j in range(4)
                if j != i
            )
            v[i] = r0[i] * v[i] + 0.5 * r1[i] * a + 1.5 * r2[i] * (best - x[i])
        x = np.where(x + v > 1, 2 - (x + v), abs(x + v))


def test_pcoa_goes_through_both_waves_and_then_narrows():
    method, rng = start("pcoa", 4, patience=2)
    orbit = rng.take()
    assert_allclose(step(method), orbit)
    best = min(orbit, key=bowl)
    for width in (None, None, 0.1, 0.1, 0.05, 0.05, 0.025):
        orbit = tent(orbit)
        expected = orbit if width is None else (best + width * (orbit - 0.5)).clip(0, 1)
        assert_allclose(step(method, objective=99), expected, atol=1e-8)


@pytest.mark.parametrize("outlooks_are_better", [True, False])
def test_outlook_looks_along_shells_and_searches_from_points_no_worse(outlooks_are_better):
    method, rng = start("pcoa-outlook", 8, patience=1, radius=0.08, local_searches=2)
    base = step(method, objective=50 if outlooks_are_better else -1)[0]
    step(method, objective=99)
    rng.forget()
    step(method, objective=99)
    ways = rng.take()
    outlooks = step(method)
    for k in range(8):
        shell = base + 0.01 * (k + 1) * ways[k] / math.hypot(*ways[k])
        assert_allclose(outlooks[k], shell.clip(0, 1))

    starts = sorted(outlooks, key=bowl)[:2] if outlooks_are_better else [base]
    each = 8 // len(starts)
    noise, _ = rng.take(2)
    tries = step(method)
    next_noise, ahead = rng.take(2)
    for s, point in enumerate(starts):
        own = slice(s * each, (s + 1) * each)
        assert_allclose(tries[own], (point + 0.01 * noise[own]).clip(0, 1))
        ranked = sorted(tries[own], key=bowl)
        drift = 0.2 * (np.mean(ranked[: each // 4], axis=0) - point)
        gained = outlooks_are_better and bowl(ranked[0]) < bowl(point)
        point, stride = (ranked[0], 0.013) if gained else (point, 0.008)
        expected = point + 2 * ahead[own] * drift + stride * next_noise[own]
        assert_allclose(method.ask()[own], expected.clip(0, 1))


def test_grade():
    method, rng = start("grade", 12, radioactivity=0.5)
    parents = list(rng.take())
    step(method)
    for _ in range(2):
        chance, targets, (along, kind), first, gap, rate = rng.take(6)
        mutated = [parent for parent, p in zip(parents, chance, strict=True) if p < 0.5]
        assert kind.min() < 0.5 < kind.max()
        children = [
            p + (0.0025 * (2 * targets[i] - 1) if kind[i] < 0.5 else along[i] * (targets[i] - p))
            for i, p in enumerate(mutated)
        ]
        for i, j, r in zip(first, (first + gap) % 12, rate, strict=True):
            better, worse = sorted([parents[i], parents[j]], key=bowl)
            children.append(better + r * (better - worse))
        assert len(children) == 12
        children = np.clip(children, 0, 1)
        assert_allclose(step(method), children)

        parents += list(children)
        best = min(map(bowl, parents))
        for i, gap in zip(*rng.take(2), strict=True):
            loser = max(i, (i + gap) % len(parents), key=lambda k: bowl(parents[k]))
            parents[loser] = parents[-1]
            parents.pop()
        assert (len(parents), min(map(bowl, parents))) == (12, best)


def test_a_stall_opens_a_zone_that_shrinks_with_each_point_that_it_catches():
    method, _ = start("grade", 30, patience=3)
    first = method.ask().copy()
    step(method)
    for _ in range(3):
        step(method, objective=99)
    assert not method.zones
    step(method, objective=99)
    ((centre, radius),) = method.zones
    assert_allclose(centre, min(first, key=bowl))
    assert radius == pytest.approx(0.375 * 0.995 ** len(method.ask()))

    points = np.array([centre + 0.01, centre + 0.9])
    assert method.irradiate(points).tolist() == [True, False]
    assert not np.allclose(points[0], centre + 0.01)
    assert method.zones[0][1] == pytest.approx(radius * 0.995)


def test_firefly():
    method, rng = start("firefly", 4)
    x = rng.take()
    for t in range(1, 4):
        assert_allclose(step(method), x)
        lights, noise = sorted(x, key=bowl), rng.take(3)
        x = np.array(lights)
        for i in range(4):
            for j in range(i):
                beta = 0.2 + 0.8 * math.exp(-(math.dist(x[i], lights[j]) ** 2))
                shake = 0.5 * 1e-4 ** (t / 10) * (noise[j][i - j - 1] - 0.5)
                x[i] = (1 - beta) * x[i] + beta * lights[j] + shake
        x = x.clip(0, 1)


def test_msa():
    method, rng = start("msa", 14, iterations=4)
    x = np.array(sorted(rng.take(), key=bowl))
    step(method)
    spin, shuffle, (u, v), theta, (toward, away), noise, (anywhere, r1, r2) = rng.take(7)
    glow = np.cumsum(1 / (1 + bowl(x[:6])))
    guides = [x[np.argmax(glow >= s * glow[-1])] for s in spin]
    expected = x.copy()

    dispersal = x[:6].std(axis=0) / x[:6].mean(axis=0)
    levy = 0.01 * 0.6965745 * u / abs(v) ** (1 / 1.5)
    for i in range(6):
        a, b, c, d, e = (x[(i + 1 + k) % 6] for k in shuffle[i].argsort())
        mutant = a + levy[0, i] * (b - c) + levy[1, i] * (d - e)
        expected[i] = np.where(dispersal <= dispersal.mean(), mutant, x[i])
    for k in range(6):  # round(8 * (1 - 1/4)) prospectors
        turn = np.exp(theta[k]) * np.cos(2 * math.pi * theta[k])
        expected[6 + k] = abs(x[6 + k] - guides[k]) * turn + guides[k]
    assert -1.25 <= theta.min() < theta.max() <= 1
    walk = math.log(2) / 2 * abs(x[12] - x[0]) * noise[0]
    expected[12] = x[0] + walk + toward[0] * x[0] - away[0] * x[12]
    learned = 0.75 * r1[0] * (guides[7] - x[13]) + 0.5 * r2[0] * (x[0] - x[13])
    expected[13] = x[13] + 0.001 * (anywhere[0] - x[13]) + learned
    assert_allclose(method.ask(), expected.clip(0, 1), atol=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=20)
@given(st.data())
def test_any_parameters_and_scores_give_points_in_the_cube(name, data):
    def ends(parameter):
        return getattr(parameter, "names", None) or (parameter.least, min(parameter.most, 100))

    parameters = {
        key: data.draw(st.sampled_from([parameter.default, *ends(parameter)]), key)
        for key, parameter in METHODS[name].declared().items()
    }
    population = parameters.get("pathfinders", 1) + data.draw(st.sampled_from([1, 6]))
    method, rng = start(name, population, data.draw(st.integers(1, 3)), 13, **parameters)
    kinds = data.draw(st.sampled_from([[0.0], [np.inf], [0.0, 0.1, np.inf]]))
    for _ in range(12):
        points = method.ask()
        assert 1 <= len(points) <= population
        assert ((points >= 0) & (points <= 1)).all()
        violation = rng.choice(kinds, len(points))
        objective = np.where(violation < np.inf, bowl(points).round(1) - 0.1, np.inf)
        method.tell(Scores(violation, objective, violation == 0))


@given(st.lists(st.tuples(st.sampled_from([0, 0.5, 2, np.inf]), st.integers(-9, 9)), min_size=1))
def test_fitness_keeps_the_feasible_first_order(points):
    violation, objective = np.array(points, float).T
    objective[violation == np.inf] = np.inf
    scores = Scores(violation, objective, violation == 0)
    fitness = scores.fitness()
    assert np.isfinite(fitness).all()
    assert (np.diff(fitness[scores.order()]) >= 0).all()
