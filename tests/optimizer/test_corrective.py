"""Corrective moves after outages, with every action card confirmed by PYPOWER."""

import csv
import json

import numpy as np
import pytest
from support import oracle
from support.programs import run
from support.studies import TOLERANCE_PU, bundled
from support.tripping import tripped

import varflow

OUTAGES = ["28-27", "27-30", "27-29", "12-15", "10-20", "9-10", "4-12"]
BAND = 0.95, 1.1


def text(corrective=None, band=BAND):
    security = f"[security]\noutages = {OUTAGES}\nvoltage = {list(band)}\nq_limits = false"
    table = "" if corrective is None else f"[security.corrective]\n{corrective}"
    return bundled("ieee30", q="none", rest=f"{security}\n{table}")


def saved(study, result, folder):
    varflow.save_case(study, result, folder / "saved.m")
    return oracle.read_m(folder / "saved.m")


def excess(case, outage, settings, band):
    left = tripped(oracle.with_settings(case, list(settings), list(settings.values())), [outage])
    voltages = oracle.solve(left)["bus"][left["bus"][:, 1] != 4, 7]
    return max(band[0] - voltages.min(), voltages.max() - band[1])


@pytest.mark.parametrize("controls", ['"shunts"', '"all"'])
def test_they_recover_most_of_the_price_of_security(client, load, tmp_path, controls):
    free = client.optimize(load(bundled("ieee30", q="none")), explain=False).loss_mw
    preventive = client.optimize(load(text()), explain=False).loss_mw
    study = load(text(f"max_moves = 2\ncontrols = {controls}"))
    result = client.optimize(study, explain=False)
    assert result.feasible
    assert preventive - free > 0.02
    assert result.loss_mw - free < 0.25 * (preventive - free)
    case, cards = saved(study, result, tmp_path), {c.outage: c for c in result.corrective}
    assert cards
    for outage in (each.name for each in result.after.outages):
        settings = cards[outage].settings if outage in cards else {}
        assert len(settings) <= 2
        assert controls == '"all"' or all(name.startswith("shunt") for name in settings)
        assert excess(case, outage, settings, BAND) < TOLERANCE_PU
        for spare in settings:
            fewer = {name: value for name, value in settings.items() if name != spare}
            assert excess(case, outage, fewer, BAND) > 0


def test_the_state_before_the_moves_keeps_the_short_term_band(client, load, tmp_path):
    band, short_term = (0.97, 1.1), (0.95, 1.12)
    study = load(text(f'controls = "all"\nshort_term_voltage = {list(short_term)}', band))
    result = client.optimize(study, explain=False)
    case = saved(study, result, tmp_path)
    assert result.feasible
    assert max(excess(case, outage, {}, short_term) for outage in OUTAGES) < TOLERANCE_PU
    assert max(excess(case, outage, {}, band) for outage in OUTAGES) > 0.005


def test_contingencies_finds_cards_for_the_present_settings(load, tmp_path, evaluator):
    study, cards = load(text('controls = "all"', (0.9, 1.1))), tmp_path / "cards.csv"
    flags = "--json", "--save-cards", cards, "--server", evaluator.address
    found = json.loads(run("varflow", "contingencies", tmp_path / "study.toml", *flags))
    assert found["secure"]
    assert found["corrective"]
    present = dict(zip(study.controls.names, study.controls.present, strict=True))
    rows = list(csv.DictReader(cards.read_text().splitlines()))
    listed = [(c["outage"], *each) for c in found["corrective"] for each in c["settings"].items()]
    assert [(r["outage"].lstrip("'"), r["name"], float(r["after"])) for r in rows] == listed
    assert all(float(row["before"]) == present[row["name"]] for row in rows)


def test_a_population_method_uses_them(client, load, tmp_path):
    study = load(text('controls = "all"'))
    result = client.optimize(study, method="pso", iterations=60, explain=False)
    case, cards = saved(study, result, tmp_path), {c.outage: c.settings for c in result.corrective}
    assert result.feasible
    assert cards
    assert max(excess(case, o, cards.get(o, {}), BAND) for o in OUTAGES) < TOLERANCE_PU


def test_a_row_has_the_same_figures_in_any_batch(client, load):
    study = load(text('controls = "all"'))
    vectors = oracle.random_vectors(study, 5) / 4 + study.controls.present * 3 / 4
    together = client.evaluate(study, vectors).total_violation_pu
    alone = [client.evaluate(study, each).total_violation_pu[0] for each in vectors]
    assert np.array_equal(together, alone)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("max_moves = 0", "max_moves: must be from 1 to 20"),
        ('controls = ["shunt:99"]', "shunt:99.* is no control of the study"),
        ("short_term_voltage = [85, 115]", "must be in p.u."),
        ("short_term_rating_scale = 120", "it multiplies each rating"),
    ],
)
def test_a_bad_table_is_refused(load, table, message):
    with pytest.raises(varflow.InputError, match=message):
        load(text(table))
