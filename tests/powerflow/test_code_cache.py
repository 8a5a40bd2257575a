"""Compiled code: all is ready before a service is healthy, and a faulty cache does no harm."""

import importlib.util
import resource
import signal

import numba
import numpy as np
import pytest
from support import oracle
from support.processes import Service

import varflow
from powerflow_service.code_cache import cache_machine_code
from powerflow_service.kernel.compiler import ENTRY_POINTS
from powerflow_service.prepared import prepare
from powerflow_service.server import warm_up
from powerflow_service.workers import Workers


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Calls a function as a new process would, and says whether its code came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "sums.py").write_text("def double(x):\n    return 2 * x\n")

    def run():
        spec = importlib.util.spec_from_file_location("sums", tmp_path / "sums.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        cache_machine_code(compiled := numba.njit(module.double))
        assert compiled(21) == 42
        return bool(compiled.stats.cache_hits)

    return run


@pytest.mark.parametrize("damage", [lambda d: b"", lambda d: d[:-99], lambda d: d[:99] + d[:98:-1]])
def test_a_damaged_file_is_replaced(run, tmp_path, damage):
    assert [run(), run()] == [False, True]
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [False, True]


def test_a_full_disk_leaves_nothing_behind(run, tmp_path, capsys, caplog):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, before[1]))
    try:
        assert not run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert "compiled code cannot be kept" in caplog.messages
    assert [path for path in (tmp_path / "cache").rglob("*") if path.is_file()] == []


def use_every_entry_point(client):
    """In both precisions: a branch of almost no impedance needs factors in double."""
    for name, x_pu in (
        ("case14", None),
        ("case14", 1e-9),
        ("case_ACTIVSg500", None),
        ("case_ACTIVSg500", 1e-9),
    ):
        case = oracle.matpower_case(name)
        if x_pu:
            case["branch"][9, 2:4] = 0, x_pu
        study = varflow.load_study(case, limits={"branch_flow": False})
        assert prepare(study._definition).network.single == (x_pu is None)
        backwards = np.asfortranarray(np.tile(study.controls.present, (3, 1)))[::-1]
        assert client.evaluate(
            study, backwards, details=True, margin=True, l_index=True
        ).converged.all()
        assert client.evaluate(study, load_scale=[0.9, 1.0], q_limits=True).converged.all()
        assert client.contingencies(
            study, diagnose=True, out_of_service=["generator:9" if "500" in name else "2-4"]
        ).outages
        assert client.sensitivities(study, outage=study._resolved.names.branch_name(5)).converged
        assert client.loadability(study).margin_mw > 0
        assert client.powerflow(study.replace(load_scale=9)).failure


def test_every_entry_point_is_ready_after_warming_up_and_nothing_more_can_compile(client):
    warm_up(Workers(1))
    assert [len(each.signatures) for each in ENTRY_POINTS] == [1] * 5
    with pytest.raises(TypeError, match="No matching definition"):
        ENTRY_POINTS[0](*[0] * ENTRY_POINTS[0].py_func.__code__.co_argcount)
    use_every_entry_point(client)  # Its evaluator would raise that error too.


@pytest.mark.system
def test_a_new_evaluator_compiles_everything_before_it_is_healthy(tmp_path):
    with Service("powerflow", env={"NUMBA_CACHE_DIR": str(tmp_path)}) as service:
        compiled = sorted(tmp_path.rglob("*.nbc"))
        with varflow.connect(powerflow=service.address) as client:
            use_every_entry_point(client)
    assert len(compiled) == len(ENTRY_POINTS)
    assert sorted(tmp_path.rglob("*.nbc")) == compiled
