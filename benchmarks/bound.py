"""Proven bounds beside the least losses that `auto` finds. Use an idle machine."""

import argparse

import varflow
from benchmarks.auto import peak_gb
from benchmarks.measuring import against, figure, heading, print_machine, row
from benchmarks.service import connected
from benchmarks.workloads import every_control

MOST_GAP_PERCENT = {
    "ieee14": 0.02,
    "ieee30": 0.02,
    "ieee57": 0.2,
    "ieee118": 0.5,
    "case300": 0.5,
    "case1354pegase": 0.2,
    "case2869pegase": 0.2,
    "case_ACTIVSg2000": None,
    "case9241pegase": None,
}
LIMIT_S = {"case2869pegase": 119.0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MOST_GAP_PERCENT, default=MOST_GAP_PERCENT)
    names = parser.parse_args().only
    print_machine("casadi", "clarabel")
    columns = "Study", "`auto`, MW", "Bound, MW", "Gap, %", "Relaxations", "Seconds", "Peak, GB"
    heading("Bundled studies, and larger cases with every control continuous", *columns)
    with connected() as (client, (_, optimizer)):
        for name in names:
            bundled = name.startswith("ieee")
            study = varflow.load_study(name) if bundled else every_control(name, stepped=False)
            optimizer.peak_mb = 0.0
            bound = client.bound(study, time_limit_s=LIMIT_S.get(name))
            peak, found_mw = peak_gb(optimizer), client.optimize(study).loss_mw
            if bound.loss_mw is None:
                row(name, f"{found_mw:.4f}", bound.reason)
                continue
            row(
                *(name, f"{found_mw:.4f}", f"{bound.loss_mw:.4f}"),
                against(100 - 100 * bound.loss_mw / found_mw, most=MOST_GAP_PERCENT[name]),
                *(bound.relaxations, figure(bound.seconds), against(peak, most=2)),
            )


if __name__ == "__main__":
    main()
