"""A call that is slow because its link is must not be taken for one to a frozen server."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.slow_link import slow_link

import varflow

pytestmark = pytest.mark.system  # It mostly waits.

MEGABIT = 125_000


def test_large_calls_at_one_megabit(client, evaluator, optimizer):
    study = varflow.load_study("ieee118")
    vectors = np.tile(study.controls.present, (1500, 1))
    # A load bus, since a result repeats a generator's name with each of its violations.
    (buses := study.grid.buses.copy())["name"][1] = "x" * 1_400_000
    study = study.replace(case=dataclasses.replace(study.grid, buses=buses))

    def download():
        with slow_link(evaluator.address, MEGABIT) as near, varflow.connect(None, near) as slow:
            return slow.evaluate("ieee118", vectors, details=["vm_pu"]).details.vm_pu

    with (
        ThreadPoolExecutor(1) as pool,
        slow_link(optimizer.address, MEGABIT) as near,
        varflow.connect(near) as slow,
    ):
        downloaded = pool.submit(download)
        assert slow.optimize(study).feasible
        assert downloaded.result().nbytes > 1_400_000
