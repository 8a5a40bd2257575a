"""Run the adviser and its page, with a stand-in for the state estimator and the switchgear.

The stand-in varies the load, takes a line out now and then, and makes the moves that are accepted.
"""

import argparse
import csv
import itertools
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pypower.api import case118
from pypower.idx_brch import BR_STATUS, TAP
from pypower.idx_bus import BS, BUS_I, PD, QD
from pypower.idx_gen import GEN_BUS, PG, VG
from scipy.io import savemat

RULES = Path(__file__).with_name("console.toml")
TRIPPED_LINE, SNAPSHOTS_KEPT = "37-40", 5


def branches(grid: dict[str, Any], name: str) -> np.ndarray:
    ends = sorted(map(int, name.split("-")))
    return (np.sort(grid["branch"][:, :2]) == ends).all(axis=1)


def make_moves(grid: dict[str, Any], file: Path) -> None:
    for move in csv.DictReader(file.read_text("utf-8-sig").splitlines()):
        (kind, device), setting = move["name"].split(":"), float(move["after"])
        if kind == "voltage":
            grid["gen"][grid["gen"][:, GEN_BUS] == int(device), VG] = setting
        elif kind == "shunt":
            grid["bus"][grid["bus"][:, BUS_I] == int(device), BS] = setting
        else:
            grid["branch"][branches(grid, device), TAP] = setting
    print(f"The stand-in has made the moves of {file.name}.", flush=True)
    file.unlink()


def write_snapshot(grid: dict[str, Any], number: int, folder: Path) -> None:
    rng, scale = np.random.default_rng(number), 0.93 + 0.07 * np.sin(number / 10)
    snapshot = grid | {table: grid[table].astype(float) for table in ("bus", "gen", "branch")}
    snapshot["bus"][:, [PD, QD]] *= scale * rng.normal(1, 0.005, (len(grid["bus"]), 1))
    snapshot["gen"][:, PG] *= scale
    snapshot["branch"][branches(grid, TRIPPED_LINE), BR_STATUS] = number % 12 < 8
    savemat(draft := folder / ".draft", {"mpc": snapshot}, appendmat=False)
    draft.replace(folder / f"state_{time.strftime('%Y%m%d_%H%M%S')}.mat")
    for old in sorted(folder.glob("*.mat"))[:-SNAPSHOTS_KEPT]:
        old.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--listen", default="127.0.0.1:8050", metavar="HOST:PORT")
    parser.add_argument("--every", type=float, default=20, metavar="SECONDS")
    given, grid = parser.parse_args(), case118()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as name, suppress(KeyboardInterrupt):
        (snapshots := Path(name, "snapshots")).mkdir()
        command = [sys.executable, "-m", "varflow", "advise", RULES.absolute(), snapshots]
        with subprocess.Popen([*command, "--listen", given.listen], cwd=name) as adviser:
            try:
                for number in itertools.count():
                    for file in sorted(Path(name).glob("outbox/*.csv")):
                        make_moves(grid, file)
                    write_snapshot(grid, number, snapshots)
                    with suppress(subprocess.TimeoutExpired):
                        sys.exit(adviser.wait(given.every))
            finally:
                adviser.terminate()


if __name__ == "__main__":
    main()
