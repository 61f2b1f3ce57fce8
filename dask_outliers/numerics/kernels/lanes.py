"""Four floats in one register, as a type that kernels can compute with.

A loop over ten classes is too short for the compiler to vectorise well. With `Lanes` a kernel
says what it does for one class, and does it for four.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dask_outliers.numerics.class_tables import LANES

#: Inside a kernel: four floats, and an array of such.
Lanes: TypeAlias = Any
Vectors: TypeAlias = Any

_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSED = ("contract",)
_MANTISSA_BITS = 52
_BIAS = 1023
_SHIFTER = 1.5 * 2.0**_MANTISSA_BITS  # adding it leaves a float's nearest integer in its low bits
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LN2_PARTS = (0.693147180369123816490, 1.90821492927058770002e-10)  # the first has 32 bits
_LEAST_EXPONENT = -700.0
#: Series with the highest power first: of exp near 0, and of 2 atanh(s) / s in s squared.
_EXP_SERIES = [1 / math.factorial(k) for k in range(12, -1, -1)]
_LOG_SERIES = [2 / (2 * k + 1) for k in range(9, -1, -1)]


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


class _VectorsType(types.Type):
    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(f"Vectors({ndim})")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, own: Any) -> None:
        super().__init__(manager, own, _FLOATS)


@register_model(_VectorsType)
class _VectorsModel(models.StructModel):
    def __init__(self, manager: Any, own: _VectorsType) -> None:
        strides = types.UniTuple(types.intp, own.ndim)
        members = [("data", types.CPointer(types.float64)), ("strides", strides)]
        super().__init__(manager, own, members)


def _floats(value: float) -> Any:
    return ir.Constant(_FLOATS, [value] * LANES)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _as_lanes(context: Any, builder: Any, value: Any, own: Any) -> Any:
    if own == _LANES:
        return value
    value = context.cast(builder, value, own, types.float64)
    lanes = _floats(0.0)
    for lane in range(LANES):
        lanes = builder.insert_element(lanes, value, cgutils.int32_t(lane))
    return lanes


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code for a function of lanes, in which a number stands for four of itself."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair) for pair in pairs))

    return lower


def _define(function: Callable[..., Any], instruction: str) -> None:
    def typer(one: Any, other: Any) -> Any:
        known = all(isinstance(x, (_LanesType, types.Float, types.Integer)) for x in (one, other))
        return _LANES if known and _LANES in (one, other) else None

    lower = _lowered(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED))
    type_callable(function)(lambda _: typer)
    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *pair)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _view(context: Any, builder: Any, own: _VectorsType, data: Any, strides: Sequence[Any]) -> Any:
    view = cgutils.create_struct_proxy(own)(context, builder)
    view.data = data
    view.strides = cgutils.pack_array(builder, strides)
    return view._getvalue()


@intrinsic
def vectors(_: Any, array: Any) -> Any:
    """View a contiguous array of floats whose last axis has the lanes.

    An index picks along the first axis, and is not checked. The view does not keep its array alive.
    """
    own = _VectorsType(array.ndim - 1)

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        whole = context.make_array(array)(context, builder, arguments[0])
        strides = [cgutils.intp_t(LANES)]
        for length in cgutils.unpack_tuple(builder, whole.shape)[-2:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        return _view(context, builder, own, whole.data, strides)

    return own(array), lower


def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, list[Any]]:
    """Where an item starts, and its own strides."""
    view = cgutils.create_struct_proxy(signature.args[0])(context, builder, arguments[0])
    first, *strides = cgutils.unpack_tuple(builder, view.strides)
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    step = first if strides else cgutils.intp_t(LANES)
    return builder.gep(view.data, [builder.mul(index, step)]), strides


@type_callable(operator.getitem)
def _type_get(_: Any) -> Callable[..., Any]:
    def typer(own: Any, index: Any) -> Any:
        if isinstance(own, _VectorsType) and isinstance(index, types.Integer):
            return _VectorsType(own.ndim - 1) if own.ndim > 1 else _LANES
        return None

    return typer


@lower_builtin(operator.getitem, _VectorsType, types.Integer)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, strides = _item(context, builder, signature, arguments)
    if strides:
        return _view(context, builder, signature.return_type, data, strides)
    return builder.load(builder.bitcast(data, _FLOATS.as_pointer()), align=8)


@type_callable(operator.setitem)
def _type_set(_: Any) -> Callable[..., Any]:
    def typer(own: Any, index: Any, value: Any) -> Any:
        known = own == _VectorsType(1) and isinstance(index, types.Integer)
        return types.none if known and value == _LANES else None

    return typer


@lower_builtin(operator.setitem, _VectorsType, types.Integer, _LanesType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, _ = _item(context, builder, signature, arguments)
    builder.store(arguments[2], builder.bitcast(data, _FLOATS.as_pointer()), align=8)
    return context.get_dummy_value()


def _greater(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", one, other), one, other)


def _series(builder: Any, coefficients: Sequence[float], x: Any) -> Any:
    """The odd and the even powers are summed apart, so that neither waits for the other."""
    square = builder.fmul(x, x)
    sums = []
    for own in (coefficients[-1::-2][::-1], coefficients[-2::-2][::-1]):
        part = _floats(own[0])
        for coefficient in own[1:]:
            part = builder.fmul(part, square, flags=_FUSED)
            part = builder.fadd(part, _floats(coefficient), flags=_FUSED)
        sums.append(part)
    return builder.fadd(sums[0], builder.fmul(sums[1], x, flags=_FUSED), flags=_FUSED)


def _exp(builder: Any, x: Any) -> Any:
    x = _greater(builder, x, _floats(_LEAST_EXPONENT))
    shifted = builder.fadd(builder.fmul(x, _floats(1 / math.log(2))), _floats(_SHIFTER))
    power = builder.fsub(shifted, _floats(_SHIFTER))
    for part in _LN2_PARTS:
        x = builder.fsub(x, builder.fmul(power, _floats(part), flags=_FUSED), flags=_FUSED)
    exponent = builder.add(builder.bitcast(shifted, _INTEGERS), _integers(_BIAS))
    scale = builder.bitcast(builder.shl(exponent, _integers(_MANTISSA_BITS)), _FLOATS)
    return builder.fmul(_series(builder, _EXP_SERIES, x), scale)


def _log(builder: Any, x: Any) -> Any:
    """Of 2^k m, with m between the roots of a half and of two."""
    bits = builder.bitcast(x, _INTEGERS)
    bits = builder.add(bits, _integers((_BIAS << _MANTISSA_BITS) - _ROOT_HALF_BITS))
    mantissa = builder.and_(bits, _integers((1 << _MANTISSA_BITS) - 1))
    m = builder.bitcast(builder.add(mantissa, _integers(_ROOT_HALF_BITS)), _FLOATS)
    exponent = builder.lshr(bits, _integers(_MANTISSA_BITS))
    shifted = builder.or_(exponent, builder.bitcast(_floats(_SHIFTER), _INTEGERS))
    k = builder.fsub(builder.bitcast(shifted, _FLOATS), _floats(_SHIFTER + _BIAS))
    s = builder.fdiv(builder.fsub(m, _floats(1.0)), builder.fadd(m, _floats(1.0)))
    rest = builder.fmul(s, _series(builder, _LOG_SERIES, builder.fmul(s, s)), flags=_FUSED)
    return builder.fadd(builder.fmul(k, _floats(math.log(2))), rest, flags=_FUSED)


def _sqrt(builder: Any, x: Any) -> Any:
    shape = ir.FunctionType(_FLOATS, [_FLOATS])
    root = cgutils.get_or_insert_function(builder.module, shape, f"llvm.sqrt.v{LANES}f64")
    return builder.call(root, [x])


def _across(builder: Any, x: Any, combine: Callable[[Any, Any], Any]) -> Any:
    a, b, c, d = (builder.extract_element(x, cgutils.int32_t(lane)) for lane in range(LANES))
    return combine(combine(a, c), combine(b, d))


@intrinsic
def each(_: Any, x: Any) -> Any:
    """A number in every lane."""
    return _LANES(x), _lowered(lambda _, x: x)


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """For exponents below 700. It does not fall below exp(-700)."""
    return _LANES(x), _lowered(_exp)


@intrinsic
def log(_: Any, x: Any) -> Any:
    """For positive, finite numbers."""
    return _LANES(x), _lowered(_log)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _LANES(x), _lowered(_sqrt)


@intrinsic
def greater(_: Any, one: Any, other: Any) -> Any:
    return _LANES(one, other), _lowered(_greater)


@intrinsic
def if_above(_: Any, x: Any, bar: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `x` is above the bar, and `other` in the rest."""

    def emit(builder: Any, x: Any, bar: Any, chosen: Any, other: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", x, bar), chosen, other)

    return _LANES(x, bar, chosen, other), _lowered(emit)


@intrinsic
def total(_: Any, x: Any) -> Any:
    return types.float64(x), _lowered(lambda builder, x: _across(builder, x, builder.fadd))


@intrinsic
def largest(_: Any, x: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        return _across(builder, x, lambda one, other: _greater(builder, one, other))

    return types.float64(x), _lowered(emit)
