"""Lets numba index z and theta by name. The names are part of the array's type, so a literal one costs nothing."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import types
from numba.core.datamodel.models import ArrayModel
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, overload, register_jitable, register_model


class NamedVector(types.Array):
    """numba also calls this with an array's own arguments, for the results of arithmetic."""

    def __init__(self, *arguments: Any, names: tuple[str, ...] = (), **keywords: Any) -> None:
        self.names = names
        super().__init__(*arguments, **keywords)
        self.name += f" named {names}"

    @property
    def key(self) -> Any:
        return super().key, self.names


register_model(NamedVector)(ArrayModel)


def naming(names: tuple[str, ...]) -> Callable[[Any], Any]:
    """A function for compiled code, which gives an array these names."""

    def typer(typingctx: Any, array: Any) -> Any:
        result = NamedVector(array.dtype, array.ndim, array.layout, not array.mutable, names=names)

        def generate(context: Any, builder: Any, typed: Any, values: Any) -> Any:
            return impl_ret_borrowed(context, builder, result, values[0])

        return result(array), generate

    return intrinsic(typer)


@register_jitable
def _position(names: Any, name: str) -> int:
    for position in range(len(names)):
        if str(names[position]) == name:
            return position
    raise ValueError("there is no column or parameter named " + name)


@overload(operator.getitem, prefer_literal=True, strict=False)
def _by_name(vector: Any, key: Any) -> Any:
    if not isinstance(vector, NamedVector) or not vector.names:
        return None
    names = vector.names
    if isinstance(key, types.StringLiteral) and key.literal_value in names:
        position = names.index(key.literal_value)
        return lambda vector, key: vector[position]
    table = np.array(names)
    if isinstance(key, types.UnicodeType):
        return lambda vector, key: vector[_position(table, key)]
    if isinstance(key, types.List | types.UniTuple) and key.dtype == types.unicode_type:
        return lambda vector, key: np.array([vector[_position(table, name)] for name in key])
    return None
