"""Whatever is wrong with the cache of compiled code, the code is compiled again."""

import importlib.util
import resource
import signal

import numba
import pytest

from powerflow_service.code_cache import cache_machine_code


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
