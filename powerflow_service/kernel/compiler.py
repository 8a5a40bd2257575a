"""How kernel functions are compiled and cached."""

import hashlib
from collections.abc import Callable
from enum import EnumType
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

from powerflow_service.code_cache import cache_machine_code
from powerflow_service.kernel.linking import PART, WHOLE

F = TypeVar("F", bound=Callable[..., Any])

# The kernel allocates nothing, so it runs without reference counts (`_nrt`), which would
# otherwise be updated atomically for every array at every call.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": PART}

ENTRY_POINTS: list[Any] = []


def compiled(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    dispatcher = numba.njit(forceinline=False, **_INNER)(function)
    template = dispatcher.get_call_template
    # Numba would compile it again for each constant that it is called with.
    dispatcher.get_call_template = lambda args, keys: template(
        tuple(map(numba.types.unliteral, args)), keys
    )
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """Compile a small function into its callers."""
    return cast(F, numba.njit(forceinline=True, **_INNER)(function))


def entry_point(function: F) -> F:
    """Compile a function that Python calls, and keep its machine code on disk."""
    function.__qualname__ += f"_{cache_key(function)}"
    dispatcher = numba.njit(pipeline_class=WHOLE, **_OPTIONS)(function)
    cache_machine_code(dispatcher)
    ENTRY_POINTS.append(dispatcher)
    return cast(F, dispatcher)


def forbid_compiling() -> None:
    """An entry point has one signature. Any other is a bug, and must not stall a job unseen."""
    for dispatcher in ENTRY_POINTS:
        dispatcher.disable_compile()


def cache_key(function: Callable[..., Any]) -> str:
    """A hash of the kernel's source and of every constant that is compiled into `function`.

    Numba notices changes only to a function's own file. It freezes globals, such as the values of
    an enum from another package, and never looks at them again.
    """
    key = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        key.update(path.read_bytes())
    functions = [function]
    for each in functions:
        for name in each.__code__.co_names:
            value: Any = each.__globals__.get(name)
            if hasattr(value, "py_func"):
                if value.py_func not in functions:
                    functions.append(value.py_func)
            elif isinstance(value, EnumType):
                key.update(repr((name, *value.__members__.values())).encode())
            elif isinstance(value, int | float | complex | tuple):
                key.update(repr((name, value)).encode())
    return key.hexdigest()[:10]


@intrinsic  # type: ignore[untyped-decorator]
def keep_loops_rolled(_: Any) -> Any:
    """Call this in a function whose inner loops run two or three times: unrolling slows those."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.types.none(), codegen
