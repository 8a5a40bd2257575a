"""MATPOWER's own answers, for every case that it ships."""

import csv
import dataclasses
import re
from pathlib import Path

import pytest
from support import oracle, q_rule

from varflow._files.studies import load_grid_study


def figures(name):
    lines = (Path(__file__).parent / "data" / name).read_text().splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def pinned(study, solution, rows):
    """The study with these buses made PQ, and their generators fixed at the solution's Q."""
    grid = study.grid
    buses, generators = grid.buses.copy(), grid.generators.copy()
    buses["type"][rows] = 1
    for row in rows:
        chosen = generators["bus"] == buses["number"][row]
        generators["q_mvar"][chosen] = solution.generators["q_mvar"][chosen]
    return study.replace(case=dataclasses.replace(grid, buses=buses, generators=generators))


def switch_one_way(client, study):
    """MATPOWER's way: pin every generator that is beyond a limit, for good, and solve again."""
    while True:
        solution = client.powerflow(study)
        rows, q, low, high, _ = q_rule.by_bus(study, solution)
        beyond = rows[(q > high + 5e-6) | (q < low - 5e-6)]
        if not len(beyond):
            return study, solution
        given = study.grid.generators
        solution.generators["q_mvar"] = solution.generators["q_mvar"].clip(
            given["q_min_mvar"], given["q_max_mvar"]
        )
        study = pinned(study, solution, beyond)


def agrees(solution, row):
    vm = solution.buses["vm_pu"][solution.buses["vm_pu"] > 0]
    expected = [float(row[name]) for name in ("vm_min", "vm_max", "vm_mean")]
    return solution.loss_mw == pytest.approx(float(row["loss_mw"]), rel=1e-6, abs=1e-5) and [
        vm.min(),
        vm.max(),
        vm.mean(),
    ] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(
            row,
            id=f"{row['case']}-{row['q_limits']}",
            marks=[pytest.mark.slow] if int(row["buses"]) > 2400 else [],
        )
        for row in figures("power_flow.csv")
    ],
)
def test_power_flow(client, row):
    study, q_limits = load_grid_study(oracle.matpower_path(row["case"])), row["q_limits"] == "1"
    solution = client.powerflow(study, q_limits=q_limits)
    assert solution.converged
    if q_limits:
        assert q_rule.breaches(study, solution) == []
    if q_limits and not agrees(solution, row):
        # Then MATPOWER's answer must be the one-way one, and must break the rule.
        solution = switch_one_way(client, study)[1]
        assert q_rule.breaches(study, solution)
    assert agrees(solution, row)


@pytest.mark.parametrize("row", figures("loadability.csv"), ids=lambda row: "-".join(row.values()))
def test_loadability(client, row):
    study = load_grid_study(oracle.matpower_path(row["case"]))
    study = study.replace(load_scale=float(row["load_scale"]))
    bus = re.match(r"bus (\d+)", row["direction"])
    how = {
        "bus": bus and int(bus[1]),
        "p_only": "P only" in row["direction"],
        "q_limits": row["q_limits"] == "1",
    }
    expected = pytest.approx(float(row["margin_mw"]), rel=5e-4)
    margin = client.loadability(study, **how).margin_mw
    if how["q_limits"] and margin != expected:
        # Generators that start at a limit come back as load rises. MATPOWER never frees them.
        assert margin > float(row["margin_mw"])
        margin = client.loadability(switch_one_way(client, study)[0], **how).margin_mw
    assert margin == expected
