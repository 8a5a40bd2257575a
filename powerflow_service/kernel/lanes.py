"""Numba types for `WIDTH` numbers side by side, so that kernels read like scalar code.

`Real` and `Complex` are LLVM vectors with the usual arithmetic; scalars mix in freely. A
comparison gives a `Mask`: an integer with one bit for each lane. LLVM lowers the vectors to
whatever the CPU has, be it AVX-512, AVX2 or NEON.

Lanes are in double precision, unless they were loaded from an array of singles. Arithmetic with any
such operand is in single precision.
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

_BITS = ir.VectorType(ir.IntType(1), WIDTH)
_FUSE = ("contract",)  # Allows fused multiply-add, and no other liberty.


def vector_type(single: bool) -> Any:
    return ir.VectorType(ir.FloatType() if single else ir.DoubleType(), WIDTH)


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, is_complex: bool, single: bool) -> None:
        self.is_complex, self.single = is_complex, single
        super().__init__(f"{'Complex' if is_complex else 'Real'}Lanes{32 if single else 64}")

    def __reduce__(self) -> Any:
        return LanesType, (self.is_complex, self.single)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        vector = vector_type(kind.single)
        super().__init__(manager, kind, ir.ArrayType(vector, 2) if kind.is_complex else vector)


def primitive(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`: `typer` returns a signature and a function that emits the code."""
    return intrinsic(typer)  # type: ignore[no-any-return]


def splat(builder: Any, scalar: Any) -> Any:
    zero = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    first = builder.insert_element(zero, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, zero, ir.VectorType(ir.IntType(32), WIDTH)(None))


def split(context: Any, builder: Any, kind: Any, value: Any, single: bool) -> list[Any]:
    """The vectors of any number: its real part and, if it is complex, its imaginary part."""
    if _is_complex(kind):
        parts = [builder.extract_value(value, part) for part in (0, 1)]
    elif isinstance(kind, LanesType):
        parts = [value]
    else:
        parts = [context.cast(builder, value, kind, types.float64)]
    if not isinstance(kind, LanesType):
        parts = [splat(builder, part) for part in parts]
    convert, wanted = builder.fptrunc if single else builder.fpext, vector_type(single)
    return [part if part.type == wanted else convert(part, wanted) for part in parts]


def merge(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, LanesType) else isinstance(kind, types.Complex)


def _is_single(*kinds: Any) -> bool:
    return any(isinstance(kind, LanesType) and kind.single for kind in kinds)


def _widest(*kinds: Any) -> Any:
    return LanesType(any(map(_is_complex, kinds)), _is_single(*kinds))


def _real(*kinds: Any) -> Any:
    return LanesType(False, _is_single(*kinds))


def _emitter(emit: Callable[..., list[Any]]) -> Callable[..., Any]:
    """Adapt a function from its arguments' vectors to its result's vectors."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, single = zip(signature.args, values, strict=True), _is_single(*signature.args)
        vectors = (split(context, builder, kind, value, single) for kind, value in pairs)
        return merge(builder, emit(builder, *vectors))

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
        vector = a[0].type
        full_name = f"llvm.{name}.v{WIDTH}{vector.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector]), full_name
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
    return LanesType(True, _is_single(real, imaginary))(real, imaginary), _emitter(
        lambda builder, a, b: a + b
    )


@primitive
def re(_: Any, z: Any) -> Any:
    return _real(z)(z), _emitter(lambda builder, a: a[:1])


@primitive
def im(_: Any, z: Any) -> Any:
    return _real(z)(z), _emitter(lambda builder, a: a[1:])


@primitive
def conj(_: Any, z: Any) -> Any:
    return z(z), _emitter(lambda builder, a: [a[0], builder.fneg(a[1])])


@primitive
def abs2(_: Any, z: Any) -> Any:
    """The squared magnitude."""

    def emit(builder: Any, a: list[Any]) -> list[Any]:
        return _add(builder, _multiply(builder, a[:1], a[:1]), _multiply(builder, a[1:], a[1:]))

    return _real(z)(z), _emitter(emit)


@primitive
def in_double(_: Any, z: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return merge(builder, split(context, builder, z, values[0], False))

    return LanesType(z.is_complex, False)(z), codegen


@primitive
def sqrt(_: Any, x: Any) -> Any:
    return x(x), _emitter(_llvm("sqrt"))


@primitive
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.trunc(values[0], ir.IntType(WIDTH)), _BITS)
        single, size = signature.return_type.single, 1 + signature.return_type.is_complex
        zero = ir.Constant(vector_type(single), None)
        a, b = (
            [*split(context, builder, signature.args[i], values[i], single), zero] for i in (1, 2)
        )
        return merge(builder, [builder.select(bits, a[i], b[i]) for i in range(size)])

    return _widest(chosen, otherwise)(types.int64, chosen, otherwise), codegen


@inlined
def add_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """`total + a * b` in four fused operations, where it would take six."""
    return pair(
        re(total) + re(a) * re(b) - im(a) * im(b), im(total) + re(a) * im(b) + im(a) * re(b)
    )


@inlined
def finite_or_inf(largest: Real, total: Real) -> Real:
    """`max` passes over a NaN, but a sum does not: so `largest`, or infinity if `total` is NaN."""
    return where(abs(total) < math.inf, largest, math.inf)


@primitive
def lane(_: Any, x: Any, index: Any) -> Any:
    """One lane of a `Real`, as a float."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(LanesType(False, False), types.int64), codegen
