"""A radial feeder's time series, beside power-grid-model, which is at its best there."""

from functools import partial
from typing import Any

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

import varflow
from benchmarks.measuring import figure, heading, in_turn, print_machine, row, timed
from benchmarks.workloads import ONE_THREAD
from powerflow_service.evaluator import Evaluator
from varflow_model.arrays import Floats
from varflow_model.row_injections import RowInjections

KV, BASE_MVA, TOTAL_MW, Q_SHARE = 10.0, 10.0, 6.0, 0.3
METHODS = ("newton_raphson", "iterative_current")


class Feeder:
    """Ten cables of 8 km from one busbar, with a load at each node."""

    def __init__(self, nodes: int) -> None:
        self.nodes, self.to = nodes, np.arange(1, nodes)
        self.parent = np.maximum(self.to - 10, 0)
        self.ohms = (0.32 + 0.11j) * 8 * 10 / nodes

    def loads_mw(self, rows: int) -> Floats:
        loads = np.random.default_rng(0).uniform(0.5, 1.5, (rows, self.nodes))
        return loads * (np.arange(self.nodes) > 0) * TOTAL_MW / self.nodes

    def case(self) -> dict[str, Any]:
        bus = np.tile([0, 1, 1.0, Q_SHARE, 0, 0, 1, 1, 0, KV, 1, 1.1, 0.9], (self.nodes, 1))
        bus[:, 0], bus[:, 2:4] = np.arange(self.nodes), bus[:, 2:4] * TOTAL_MW / self.nodes
        bus[0, 1:4] = 3, 0, 0
        z = self.ohms * BASE_MVA / KV**2
        branch = np.tile([0, 0, z.real, z.imag, 0, 0, 0, 0, 0, 0, 1, -360, 360], (len(self.to), 1))
        branch[:, 0], branch[:, 1] = self.parent, self.to
        gen = np.array([[0, 0, 0, 99, -99, 1, BASE_MVA, 1, 99, 0]])
        return {"version": "2", "baseMVA": BASE_MVA, "bus": bus, "gen": gen, "branch": branch}

    def model(self) -> PowerGridModel:
        count, ids = self.nodes, np.arange(self.nodes)
        line = {"from_node": self.parent, "to_node": self.to, "from_status": 1, "to_status": 1}
        line |= {"r1": self.ohms.real, "x1": self.ohms.imag, "c1": 0, "tan1": 0}
        tables = {
            "node": {"id": ids, "u_rated": KV * 1e3},
            "sym_load": {"id": count + ids, "node": ids, "status": 1, "type": 0},
            "line": {"id": 2 * count + self.to, **line},
            "source": {"id": [2 * count], "node": 0, "status": 1, "u_ref": 1.0, "sk": 1e20},
        }
        return PowerGridModel({k: _table("input", k, len(c["id"]), c) for k, c in tables.items()})


def _table(use: str, kind: str, shape: Any, columns: dict[str, Any]) -> np.ndarray:
    table = initialize_array(use, kind, shape)
    for name, values in columns.items():
        table[name] = values
    return table


def main() -> None:
    print_machine("power-grid-model")
    title = "Microseconds a row of a radial feeder, with every voltage returned. One thread each."
    heading(title, "Nodes", "varflow", *METHODS, "Times faster than the better")
    for nodes in 101, 1001:
        feeder, rows = Feeder(nodes), 400_000 // nodes // 8 * 8
        p, study = feeder.loads_mw(rows), varflow.load_study(feeder.case())
        ours = partial(
            Evaluator(study._definition, ONE_THREAD).evaluate,
            np.tile(study.controls.present, (rows, 1)),
            ["vm_pu"],
            injections=RowInjections(p, Q_SHARE * p),
        )
        columns = {"id": nodes + np.arange(nodes), "p_specified": 1e6 * p}
        loads = _table("update", "sym_load", p.shape, columns | {"q_specified": Q_SHARE * 1e6 * p})
        solve = partial(
            feeder.model().calculate_power_flow,
            update_data={"sym_load": loads},
            output_component_types={"node": ["u_pu"]},
            error_tolerance=1e-8,
            threading=-1,
        )
        theirs = [partial(solve, calculation_method=method) for method in METHODS]
        if any(abs(each()["node"]["u_pu"] - ours().details.vm_pu).max() > 1e-6 for each in theirs):
            raise SystemExit("power-grid-model disagrees")
        timings = in_turn([timed(each, rows) for each in (ours, *theirs)])
        ratio = min(timing.median for timing in timings[1:]) / timings[0].median
        row(f"{nodes:,}", *timings, figure(ratio))


if __name__ == "__main__":
    main()
