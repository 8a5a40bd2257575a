"""NumPy arrays seen from the kernel as arrays of lanes.

| Shape | `lanes(array)[i]` is |
|---|---|
| (n, WIDTH) | a `Real` |
| (n, 2, WIDTH) | a `Complex` |
| (n, 2, 2, WIDTH) | a `Block`: a pair of `Complex` |

With a last axis of 1 in place of WIDTH, `shared(array)[i]` has the same value in every lane.
"""

import math
import operator
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from powerflow_service.kernel.lanes import (
    WIDTH,
    LanesType,
    merge,
    primitive,
    splat,
    split,
    vector_type,
)
from varflow_model.arrays import Floats

Lanes: TypeAlias = Any
Block: TypeAlias = Any


def allocate(*shape: int, single: bool = False) -> Floats:
    """Zeroed lanes, aligned so that no vector straddles a cache line."""
    size = math.prod(shape) * WIDTH
    padded: Any = np.zeros(size + 16, np.float32 if single else np.float64)
    start = -padded.ctypes.data % 64 // padded.itemsize
    return np.asarray(padded[start : start + size].reshape(*shape, WIDTH))


class _View(types.Type):  # type: ignore[misc]
    def __init__(self, parts: int, is_shared: bool, single: bool) -> None:
        self.parts, self.is_shared, self.single = parts, is_shared, single
        self.element = vector_type(single).element if is_shared else vector_type(single)
        super().__init__(f"LanesView({parts}, {is_shared}, {single})")

    def __reduce__(self) -> Any:
        return _View, (self.parts, self.is_shared, self.single)


@register_model(_View)
class _ViewModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, view: _View) -> None:
        super().__init__(manager, view, view.element.as_pointer())


def _view_of(array: Any, is_shared: bool) -> Any:
    view = _View(2 ** (array.ndim - 2), is_shared, array.dtype == types.float32)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, view.element.as_pointer())

    return view(array), codegen


@primitive
def lanes(_: Any, array: Any) -> Any:
    return _view_of(array, is_shared=False)


@primitive
def shared(_: Any, array: Any) -> Any:
    return _view_of(array, is_shared=True)


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    parts = signature.args[0].parts
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    first = builder.gep(values[0], [builder.mul(index, index.type(parts))], inbounds=True)
    return [builder.gep(first, [index.type(part)], inbounds=True) for part in range(parts)]


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    addresses = _addresses(context, builder, signature, values)
    parts = [builder.load(address, align=4) for address in addresses]
    if signature.args[0].is_shared:
        parts = [splat(builder, part) for part in parts]
    if len(parts) < 4:
        return merge(builder, parts)
    return cgutils.pack_array(builder, [merge(builder, parts[:2]), merge(builder, parts[2:])])


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, value, single = signature.args[2], values[2], signature.args[0].single
    if isinstance(kind, types.BaseTuple):
        items = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        parts = [part for item in items for part in split(context, builder, *item, single)]
    else:
        parts = split(context, builder, kind, value, single)
    for part, address in zip(parts, _addresses(context, builder, signature, values), strict=True):
        builder.store(part, address, align=4)
    return context.get_dummy_value()


def _type_load(view: Any, index: Any) -> Any:
    if not isinstance(view, _View):
        return None
    item = LanesType(view.parts > 1, view.single)
    return types.UniTuple(item, 2) if view.parts == 4 else item


def _type_store(view: Any, index: Any, value: Any) -> Any:
    return types.none if isinstance(view, _View) and not view.is_shared else None


type_callable(operator.getitem)(lambda context: _type_load)
type_callable(operator.setitem)(lambda context: _type_store)
lower_builtin(operator.getitem, _View, types.Any)(_load)
lower_builtin(operator.setitem, _View, types.Any, types.Any)(_store)
