"""How kernel functions are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# The kernel allocates nothing, so it runs without reference counts (`_nrt`), which would
# otherwise be updated atomically for every array at every call.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:10]


def compiled(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: F) -> F:
    """Compile a small function into its callers."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def entry_point(function: F) -> F:
    """Compile a function that Python calls, and keep its machine code on disk."""
    # Numba notices changes only to this function's own file, not to those of its callees.
    function.__qualname__ += f"_{_SOURCES}"
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # No folder is writable: compile at each start.
        dispatcher.enable_caching()
    return cast(F, dispatcher)


@intrinsic  # type: ignore[untyped-decorator]
def keep_loops_rolled(_: Any) -> Any:
    """Call this in a function whose inner loops run two or three times: unrolling slows those."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return numba.types.none(), codegen
