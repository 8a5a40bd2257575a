"""Passing a large named tuple to compiled code by its address.

Numba passes seven numbers for each array of a tuple, and writes out the code for all of them at
every call. For the network and the lanes, that would be most of the time of compiling.
"""

from typing import Any, TypeVar

from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

T = TypeVar("T", bound=type)


def by_reference(cls: T) -> T:
    """Compiled code can read such a tuple's fields, but cannot make one."""
    typeof_impl.register(cls)(
        lambda value, _: _Reference(types.NamedTuple(list(map(typeof, value)), cls))
    )
    return cls


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")

    def __reduce__(self) -> Any:
        return _Reference, (self.target,)

    @property
    def mangling_args(self) -> Any:
        return self.target.instance_class.__name__, ()


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, reference: _Reference) -> None:
        pointer = manager.lookup(reference.target).get_value_type().as_pointer()
        super().__init__(manager, reference, pointer)


@unbox(_Reference)  # type: ignore[untyped-decorator]
def _unbox(reference: _Reference, value: Any, c: Any) -> Any:
    native = c.unbox(reference.target, value)
    address = cgutils.alloca_once_value(c.builder, native.value)
    return NativeValue(address, native.is_error, native.cleanup)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return dict(zip(reference.target.fields, reference.target, strict=True)).get(name)


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _read_field(context: Any, builder: Any, reference: _Reference, address: Any, name: str) -> Any:
    place = reference.target.fields.index(name)
    field = builder.load(cgutils.gep_inbounds(builder, address, 0, place))
    # A tuple does not change, so a loop need not read it again after each write to an array.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field
