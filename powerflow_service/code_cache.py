"""The kernel's machine code on disk. Whatever is wrong with the cache, it is compiled again.

Numba's own store raises on a truncated file or a full disk, and would run code that is corrupt.
"""

import hashlib
import logging
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_log = logging.getLogger(__name__)
_listeners: list[Callable[[], None]] = []
_DIGEST_BYTES = hashlib.sha256().digest_size


def on_compiling(listener: Callable[[], None]) -> None:
    """Call `listener` the first time that this process finds no compiled code."""
    _listeners.append(listener)


@cache
def _say_compiling() -> None:
    _log.info("compiling the solver for this machine")
    for listener in _listeners:
        listener()


def cache_machine_code(dispatcher: Any) -> None:
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:  # No folder is writable.
        dispatcher._cache = _NoCache()


class _NoCache(NullCache):  # type: ignore[misc]
    def load_overload(self, *_: object) -> None:
        _say_compiling()


class _Cache(FunctionCache):  # type: ignore[misc]
    """A file for each signature and CPU, which begins with a checksum of the rest."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own store loads all that a compilation needs, which takes longer than the rest.
        rtsys.initialize(context)
        path = self._path(signature, context.codegen())
        with suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(code := content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
                return self._impl.rebuild(context, pickle.loads(code))
            _log.warning("a file of compiled code is damaged", extra={"path": str(path)})
        _say_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._impl.check_cachable(compiled):
            return
        code, path = dumps(self._impl.reduce(compiled)), self._path(signature, compiled.codegen)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(code).digest() + code)
            partial.replace(path)
        except OSError as error:
            _log.warning("compiled code cannot be kept", extra={"error": str(error)})
            with suppress(OSError):
                partial.unlink()

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = repr((numba.__version__, self._index_key(signature, codegen)))
        digest = hashlib.sha256(key.encode()).hexdigest()[:12]
        return Path(self.cache_path, f"{self._impl.filename_base}.{digest}.nbc")
