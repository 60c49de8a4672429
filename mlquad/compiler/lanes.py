"""A numba type that holds WIDTH doubles and computes on all of them at once.

Code written for one quadrature node runs on WIDTH nodes when its inputs are `Lanes`. That vectorises
loops which the compiler cannot, because the loop over nodes is the outer one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.datamodel import models
from numba.core.imputils import lower_builtin, lower_cast
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, register_model
from numba.np.arrayobj import make_array, populate_array

from mlquad.compiler import lane_math, lane_normal
from mlquad.compiler.lane_math import REALS, WIDTH, Vector

_SCALARS = (types.Float, types.Integer, types.Boolean)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")

    def unify(self, typingctx: Any, other: Any) -> Any:
        # Lets `total = 0.0` go on to accumulate lanes.
        return self if isinstance(other, _SCALARS) else None

    def can_convert_from(self, typingctx: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, _SCALARS) else None


Lanes = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """A vector in registers, and a plain array in memory, which needs no special alignment."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, REALS)

    def get_data_type(self) -> Any:
        return ir.ArrayType(ir.DoubleType(), WIDTH)

    def as_data(self, builder: Any, value: Any) -> Any:
        items = [builder.extract_element(value, ir.IntType(32)(lane)) for lane in range(WIDTH)]
        return cgutils.pack_array(builder, items)

    def from_data(self, builder: Any, value: Any) -> Any:
        vector = REALS(ir.Undefined)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, builder.extract_value(value, lane), ir.IntType(32)(lane))
        return vector

    def load_from_data_pointer(self, builder: Any, pointer: Any, align: int | None = None) -> Any:
        return builder.load(builder.bitcast(pointer, REALS.as_pointer()), align=8)


def _broadcast(context: Any, builder: Any, from_type: Any, to_type: Any, value: Any) -> Any:
    return lane_math.broadcast(builder, context.cast(builder, value, from_type, types.float64))


for _scalar in _SCALARS:
    lower_cast(_scalar, LanesType)(_broadcast)


def _define(functions: tuple[Any, ...], arity: int, formula: Callable[..., Vector]) -> None:
    """Teach numba these functions for arguments among which there are lanes."""

    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        usable = all(isinstance(each, (LanesType, *_SCALARS)) for each in arguments)
        if usable and not keywords and len(arguments) == arity and Lanes in arguments:
            return signature(Lanes, *[Lanes] * arity)
        return None

    def lower(context: Any, builder: Any, typed: Any, values: Any) -> Any:
        return formula(*(Vector(builder, value) for value in values)).value

    for function in functions:
        # Without the type, numba looks up the function's module, which ufuncs lack before numpy 2.2.
        template = type("LanesTemplate", (AbstractTemplate,), {"generic": generic, "key": function})
        infer_global(function, types.Function(template))
        lower_builtin(function, *[LanesType] * arity)(lower)


def _keeping_nan(choose: Callable[[Vector, Vector], Vector]) -> Callable[[Vector, Vector], Vector]:
    return lambda x, y: choose(x, y).unless(y.is_nan, y)


_define((operator.add, operator.iadd), 2, operator.add)
_define((operator.sub, operator.isub), 2, operator.sub)
_define((operator.mul, operator.imul), 2, operator.mul)
_define((operator.truediv, operator.itruediv), 2, operator.truediv)
_define((operator.pow, operator.ipow), 2, lambda x, y: x.call("pow", y))
_define((operator.neg,), 1, operator.neg)
_define((abs, np.abs, math.fabs), 1, operator.abs)
_define((max,), 2, Vector.at_least)
_define((min,), 2, Vector.at_most)
_define((np.maximum,), 2, _keeping_nan(Vector.at_least))
_define((np.minimum,), 2, _keeping_nan(Vector.at_most))
_define((np.sqrt, math.sqrt), 1, lambda x: x.call("sqrt"))
_define((np.sin, math.sin), 1, lambda x: x.call("sin"))
_define((np.cos, math.cos), 1, lambda x: x.call("cos"))
_define((np.exp, math.exp), 1, lane_math.exp)
_define((np.log, math.log), 1, lane_math.log)
_define((np.log1p, math.log1p), 1, lane_math.log1p)


def _unary(formula: Callable[[Vector], Vector]) -> Any:
    """A function of lanes that exists only in compiled code."""

    def typer(typingctx: Any, x: Any) -> Any:
        return Lanes(Lanes), lambda context, builder, typed, values: formula(Vector(builder, values[0])).value

    return intrinsic(typer)


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """A function from lanes to one number, which combines halves until one lane is left."""

    def generate(context: Any, builder: Any, typed: Any, values: Any) -> Any:
        vector = values[0]
        width = WIDTH
        while width > 1:
            width //= 2
            masks = (
                ir.VectorType(ir.IntType(32), width)(list(range(start, start + width)))
                for start in (0, width)
            )
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, mask) for mask in masks))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return intrinsic(lambda typingctx, x: (types.float64(Lanes), generate))


floored_exp = _unary(lane_math.floored_exp)
ndtri = _unary(lane_normal.ndtri)
ndtri_exp = _unary(lane_normal.ndtri_exp)
scaled_tail = _unary(lane_normal.scaled_tail)
total = _reduction(lambda builder, x, y: builder.fadd(x, y))
largest = _reduction(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))


@intrinsic
def where_positive(typingctx: Any, test: Any, one: Any, other: Any) -> Any:
    """`one` in the lanes where `test` is above zero, and `other` elsewhere."""

    def generate(context: Any, builder: Any, typed: Any, values: Any) -> Any:
        return builder.select(Vector(builder, values[0]).test(">", 0), values[1], values[2])

    return Lanes(Lanes, Lanes, Lanes), generate


@intrinsic
def any_above(typingctx: Any, x: Any, bound: Any) -> Any:
    def generate(context: Any, builder: Any, typed: Any, values: Any) -> Any:
        return lane_math.any_lane(builder, builder.fcmp_ordered(">", *values))

    return types.boolean(Lanes, Lanes), generate


@intrinsic
def as_lanes(typingctx: Any, array: Any) -> Any:
    """View a C-contiguous float array as lanes. Its last axis must be a multiple of WIDTH long."""
    if not (isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64):
        return None
    view_type = types.Array(Lanes, array.ndim, "C", readonly=not array.mutable)

    def generate(context: Any, builder: Any, typed: Any, values: Any) -> Any:
        source = make_array(array)(context, builder, values[0])
        view = make_array(view_type)(context, builder)
        shape = cgutils.unpack_tuple(builder, source.shape)
        strides = cgutils.unpack_tuple(builder, source.strides)
        item = cgutils.intp_t(8 * WIDTH)
        populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=[*shape[:-1], builder.udiv(shape[-1], cgutils.intp_t(WIDTH))],
            strides=[*strides[:-1], item],
            itemsize=item,
            meminfo=source.meminfo,
        )
        if context.enable_nrt:
            context.nrt.incref(builder, array, values[0])
        return view._getvalue()

    return view_type(array), generate
