"""The IEEE grids that come with varflow."""

import importlib
import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from varflow._files.cases.case import Case
from varflow._files.cases.columns import BRANCH, BUS, GEN
from varflow._files.cases.struct import case_from_struct

BUNDLED = ("ieee14", "ieee30", "ieee57", "ieee118")


def bundled_text(file_name: str) -> str:
    return (files("varflow") / "_data" / file_name).read_text("utf-8")


@cache
def bundled_case(name: str) -> Case:
    struct = _from_data_file(name) if name == "ieee30" else _from_pypower(name)
    return case_from_struct(struct, name)


def _from_pypower(name: str) -> dict[str, Any]:
    function = name.replace("ieee", "case")
    struct: dict[str, Any] = getattr(importlib.import_module(f"pypower.{function}"), function)()
    # The IEEE data has no ratings. PYPOWER fills in 9,900 MVA.
    struct["branch"][:, BRANCH["RATE_A"]] = 0
    return struct


def _from_data_file(name: str) -> dict[str, Any]:
    data = tomllib.loads(bundled_text(f"{name}-grid.toml"))

    def matrix(key: str, layout: dict[str, int], width: int, names: str, **rest: float) -> Any:
        filled = np.zeros((len(data[key]), width))
        filled[:, [layout[name] for name in names.split()]] = data[key]
        filled[:, [layout[name] for name in rest]] = list(rest.values())
        return filled

    low, high = data["voltage_limits_pu"]
    bus = matrix("buses", BUS, 13, "BUS_I BASE_KV PD QD BS VM VA", BUS_AREA=1, ZONE=1)
    bus[:, BUS["VMIN"]], bus[:, BUS["VMAX"]] = low, high
    gen = matrix("generators", GEN, 21, "GEN_BUS VG PG PMAX QG QMIN QMAX", MBASE=100, GEN_STATUS=1)
    bus[:, BUS["BUS_TYPE"]] = 1 + np.isin(bus[:, 0], gen[:, 0]) + (bus[:, 0] == data["slack_bus"])
    columns = "F_BUS T_BUS BR_R BR_X BR_B TAP"
    branch = matrix("branches", BRANCH, 13, columns, BR_STATUS=1, ANGMIN=-360, ANGMAX=360)
    return {"version": "2", "baseMVA": data["base_mva"], "bus": bus, "gen": gen, "branch": branch}
