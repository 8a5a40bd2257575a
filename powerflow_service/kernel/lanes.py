"""Numba types for `WIDTH` numbers side by side, so that kernels read like scalar code.

`Real` and `Complex` are LLVM vectors with the usual arithmetic; scalars mix in freely. A
comparison gives a `Mask`: an integer with one bit for each lane. LLVM lowers the vectors to
whatever the CPU has, be it AVX-512, AVX2 or NEON.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from powerflow_service.kernel.compiler import inlined

WIDTH = 8
ALL = (1 << WIDTH) - 1

Real: TypeAlias = Any
Complex: TypeAlias = Any
Mask: TypeAlias = int

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.ArrayType(VECTOR, 2)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)
_ZERO = ir.Constant(VECTOR, None)
_FUSE = ("contract",)  # Allows fused multiply-add, and no other liberty.


class LanesType(types.Type):  # type: ignore[misc]
    pass


REAL, COMPLEX = LanesType("RealLanes"), LanesType("ComplexLanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, VECTOR if lanes_type == REAL else _PAIR)


def primitive(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`: `typer` returns a signature and a function that emits the code."""
    return intrinsic(typer)  # type: ignore[no-any-return]


def splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_ZERO, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, _ZERO, ir.VectorType(ir.IntType(32), WIDTH)(None))


def split(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """The vectors of any number: its real part and, if it is complex, its imaginary part."""
    if kind == REAL:
        return [value]
    if kind == COMPLEX:
        return [builder.extract_value(value, part) for part in (0, 1)]
    if isinstance(kind, types.Complex):
        return [splat(builder, builder.extract_value(value, part)) for part in (0, 1)]
    return [splat(builder, context.cast(builder, value, kind, types.float64))]


def merge(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _widest(*kinds: Any) -> Any:
    return COMPLEX if any(k == COMPLEX or isinstance(k, types.Complex) for k in kinds) else REAL


def _emitter(emit: Callable[..., list[Any]]) -> Callable[..., Any]:
    """Adapt a function from its arguments' vectors to its result's vectors."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return merge(builder, emit(builder, *(split(context, builder, *pair) for pair in pairs)))

    return codegen


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    shared = [builder.fadd(x, y, flags=_FUSE) for x, y in zip(a, b, strict=False)]
    return shared + a[len(shared) :] + b[len(shared) :]


def _negate(builder: Any, a: list[Any]) -> list[Any]:
    return [builder.fneg(x) for x in a]


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    products = [builder.fmul(x, y, flags=_FUSE) for x in a for y in b]
    if len(products) < 4:
        return products
    rr, ri, ir_, ii = products
    return [builder.fsub(rr, ii, flags=_FUSE), builder.fadd(ri, ir_, flags=_FUSE)]


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (divisor,) = b
    return [builder.fdiv(x, divisor) for x in a]


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return _add(builder, a, _negate(builder, b))


def _comparison(symbol: str) -> Callable[..., list[Any]]:
    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        bits = builder.bitcast(builder.fcmp_ordered(symbol, a[0], b[0]), ir.IntType(WIDTH))
        return [builder.zext(bits, ir.IntType(64))]

    return emit


def _llvm(name: str) -> Callable[..., list[Any]]:
    def emit(builder: Any, a: list[Any]) -> list[Any]:
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(VECTOR, [VECTOR]), f"llvm.{name}.v{WIDTH}f64"
        )
        return [builder.call(function, a)]

    return emit


def _extreme(symbol: str) -> Callable[..., list[Any]]:
    """As in Python, the first argument wins unless the second is clearly beyond it."""
    return lambda builder, a, b: [
        builder.select(builder.fcmp_ordered(symbol, b[0], a[0]), b[0], a[0])
    ]


def _define_binary(functions: list[Any], emit: Any, result: Any = None) -> None:
    def typer(a: Any, b: Any) -> Any:
        numbers = all(isinstance(kind, LanesType | types.Number) for kind in (a, b))
        if numbers and any(isinstance(kind, LanesType) for kind in (a, b)):
            return result or _widest(a, b)
        return None

    for function in functions:
        type_callable(function)(lambda context: typer)
        for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
            lower_builtin(function, *kinds)(_emitter(emit))


def _define_unary(function: Any, emit: Any) -> None:
    type_callable(function)(lambda context: lambda a: a if isinstance(a, LanesType) else None)
    lower_builtin(function, LanesType)(_emitter(emit))


_define_binary([operator.add, operator.iadd], _add)
_define_binary([operator.sub, operator.isub], _subtract)
_define_binary([operator.mul, operator.imul], _multiply)
_define_binary([operator.truediv], _divide)
_define_binary([operator.lt], _comparison("<"), types.int64)
_define_binary([operator.le], _comparison("<="), types.int64)
_define_binary([operator.gt], _comparison(">"), types.int64)
_define_binary([operator.ge], _comparison(">="), types.int64)
_define_binary([max], _extreme(">"))
_define_binary([min], _extreme("<"))
_define_unary(operator.neg, _negate)
_define_unary(abs, _llvm("fabs"))


@primitive
def spread(_: Any, scalar: Any) -> Any:
    """One number in every lane."""
    return _widest(scalar)(scalar), _emitter(lambda builder, a: a)


@primitive
def pair(_: Any, real: Any, imaginary: Any) -> Any:
    return COMPLEX(real, imaginary), _emitter(lambda builder, a, b: a + b)


@primitive
def re(_: Any, z: Any) -> Any:
    return REAL(z), _emitter(lambda builder, a: a[:1])


@primitive
def im(_: Any, z: Any) -> Any:
    return REAL(z), _emitter(lambda builder, a: a[1:])


@primitive
def conj(_: Any, z: Any) -> Any:
    return COMPLEX(z), _emitter(lambda builder, a: [a[0], builder.fneg(a[1])])


@primitive
def abs2(_: Any, z: Any) -> Any:
    """The squared magnitude."""

    def emit(builder: Any, a: list[Any]) -> list[Any]:
        return _add(builder, _multiply(builder, a[:1], a[:1]), _multiply(builder, a[1:], a[1:]))

    return REAL(z), _emitter(emit)


@primitive
def sqrt(_: Any, x: Any) -> Any:
    return REAL(x), _emitter(_llvm("sqrt"))


@primitive
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.trunc(values[0], ir.IntType(WIDTH)), _BITS)
        a, b = ([*split(context, builder, signature.args[i], values[i]), _ZERO] for i in (1, 2))
        size = 2 if signature.return_type == COMPLEX else 1
        return merge(builder, [builder.select(bits, a[i], b[i]) for i in range(size)])

    return _widest(chosen, otherwise)(types.int64, chosen, otherwise), codegen


@inlined
def finite_or_inf(largest: Real, total: Real) -> Real:
    """`max` passes over a NaN, but a sum does not: so `largest`, or infinity if `total` is NaN."""
    return where(abs(total) < math.inf, largest, math.inf)


@primitive
def lane(_: Any, x: Any, index: Any) -> Any:
    """One lane of a `Real`, as a float."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(REAL, types.int64), codegen
