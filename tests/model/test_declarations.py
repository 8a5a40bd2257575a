"""Each kind is declared once, and nothing that lacks a declaration gets a default."""

import ast
import dataclasses
import enum
from collections import Counter
from pathlib import Path

import pytest
from support.model import resolve

import varflow
from powerflow_service.kernel import newton, rows
from powerflow_service.kernel.compiler import cache_key
from varflow._files.studies.blocks import ControlSection
from varflow._files.studies.defaults import DEFAULTS
from varflow_api.batch import Batch, BatchDetails
from varflow_api.solution import Solution
from varflow_model.control_kinds import Control, ControlKind
from varflow_model.limits import ELEMENT_LIMITS
from varflow_model.objective import TERMS, Objective, Penalty
from varflow_model.resolved import ResolvedStudy
from varflow_model.study import StudyDefinition

ROOT = Path(__file__).parents[2]
SOURCES = "client/varflow optimizer_service powerflow_service proto varflow_model varflow_runtime"


def fields(cls):
    return {field.name for field in dataclasses.fields(cls)}


def test_every_kind_of_control_has_its_field_its_section_and_its_defaults():
    assert {kind.rules.field for kind in ControlKind} <= fields(Control)
    assert {f"{kind.name.lower()}s" for kind in ControlKind} <= fields(ControlSection)
    assert set(DEFAULTS) == set(ControlKind)


def test_every_term_and_every_limit_has_its_weight_and_its_column():
    assert set(TERMS) == fields(Objective) - {"penalty"}
    assert {term.column for term in TERMS.values()} <= fields(Batch) & fields(Solution)
    assert set(ELEMENT_LIMITS) == fields(Penalty)
    assert {kind.rules.column for kind in ELEMENT_LIMITS} <= fields(Batch) & fields(BatchDetails)


def test_a_solver_cannot_pass_over_a_kind_of_control():
    resolved = resolve(varflow.load_study("ieee14"))
    with pytest.raises(NotImplementedError, match="shunt:9"):
        resolved.control_columns(ControlKind.VOLTAGE, ControlKind.TAP)


def test_a_control_needs_exactly_one_device():
    grid = varflow.load_study("ieee14").grid
    for devices in {}, {"voltage_bus": 1, "shunt_bus": 9}:
        with pytest.raises(varflow.InputError, match=r"controls\[0\]: needs one of"):
            ResolvedStudy(StudyDefinition(grid, (Control(lower=1, upper=1, **devices),)))


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(newton, "DIVERGED", 7), (rows, "Metric", enum.IntEnum("Metric", "STEPS STATUS"))],
)
def test_the_kernels_cache_key_covers_what_is_compiled_in(monkeypatch, module, name, value):
    before = cache_key(rows.solve_rows.py_func)
    assert rows.solve_rows.py_func.__qualname__.endswith(before)
    monkeypatch.setattr(module, name, value)
    assert cache_key(rows.solve_rows.py_func) != before


def test_no_two_classes_share_a_name():
    paths = [
        p for top in SOURCES.split() for p in (ROOT / top).rglob("*.py") if "pb2" not in p.name
    ]
    nodes = (node for path in paths for node in ast.parse(path.read_text()).body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
