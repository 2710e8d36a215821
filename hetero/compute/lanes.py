"""A number type for kernels: `WIDTH`, `NARROW` or `SINGLES` floats that stay in vector registers, with arithmetic.

A loop over types that the compiler vectorises writes every step's result to memory. Lanes do not, and have no
remainder loop to slow a small table of types.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from hetero.arrays import Array
from hetero.compute.compiled import step

WIDTH = 16  # for a table of types
NARROW = 4  # for a sampler's chains
SINGLES = 32  # for its consumers. These alone are in single precision

Lanes = Any  # in annotations; it exists only in compiled code

_INDEX = ir.IntType(32)
_CACHE_LINE = 64  # bytes


def empty_tiles(*shape: int, width: int = WIDTH) -> Array:
    """(*shape, width), starting on a cache line, since a vector that straddles two is slower to read and write."""
    size = math.prod(shape) * width
    room = np.empty(size + _CACHE_LINE, np.float32 if width == SINGLES else np.float64)
    start = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[start : start + size].reshape(*shape, width)


class _LanesType(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.width = width


def _vector(width: int) -> Any:
    return ir.VectorType(ir.FloatType() if width == SINGLES else ir.DoubleType(), width)


_WIDE = _LanesType(WIDTH)
_NARROW = _LanesType(NARROW)
_SINGLES = _LanesType(SINGLES)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind.width)))


def _as_vector(builder: Any, value: Any, width: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    if width == SINGLES:
        value = builder.fptrunc(value, ir.FloatType())
    first = builder.insert_element(_vector(width)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, width)(None))


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    results = {
        pair: lanes
        for lanes in (_WIDE, _NARROW, _SINGLES)
        for pair in [(lanes, lanes), (lanes, types.float64), (types.float64, lanes)]
    }
    results[types.float32, _SINGLES] = _SINGLES

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = (_as_vector(builder, operand, signature.return_type.width) for operand in arguments)
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    for operation in operators:
        type_callable(operation)(lambda context: lambda left, right: results.get((left, right)))
        for pair in results:
            lower_builtin(operation, *pair)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


def _instruction(result: Any, emit: Callable[..., Any], arity: int) -> Any:
    """A compiled function whose body `emit(builder, *arguments)` writes. An array comes as its data's address.

    If `result` is None, it is of the first argument's type.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, argument).data if isinstance(kind, types.Array) else argument
            for kind, argument in zip(signature.args, arguments, strict=True)
        ]
        emitted = emit(builder, *values)
        return context.get_dummy_value() if result is types.none else emitted

    def typed(*kinds: Any) -> Any:
        number = types.float32 if _SINGLES in (result, *kinds) else types.float64
        if all(kind.layout == "C" and kind.dtype == number for kind in kinds if isinstance(kind, types.Array)):
            arguments = (types.intp if isinstance(kind, types.Integer) else kind for kind in kinds)
            return (kinds[0] if result is None else result)(*arguments), generate
        return None

    # Numba reads the number of arguments from the signature.
    forms = [lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c)]
    return intrinsic(forms[arity - 1])


def _address(builder: Any, data: Any, tile: Any, width: int) -> Any:
    """A tile is a run of `width` numbers, counted through the whole of a contiguous array."""
    return builder.bitcast(builder.gep(data, [builder.mul(tile, tile.type(width))]), _vector(width).as_pointer())


def _load(builder: Any, data: Any, tile: Any, width: int) -> Any:
    return builder.load(_address(builder, data, tile, width), align=4)


def _store(builder: Any, data: Any, tile: Any, lanes: Any) -> Any:
    return builder.store(lanes, _address(builder, data, tile, lanes.type.count), align=4)


def _any_above(builder: Any, lanes: Any, limit: Any) -> Any:
    width = lanes.type.count
    flags = builder.bitcast(builder.fcmp_ordered(">", lanes, _as_vector(builder, limit, width)), ir.IntType(width))
    return builder.icmp_unsigned("!=", flags, flags.type(0))


def _summed(builder: Any, lanes: Any) -> Any:
    while (half := lanes.type.count // 2) > 0:
        masks = (ir.VectorType(_INDEX, half)(list(range(first, first + half))) for first in (0, half))
        lanes = builder.fadd(*(builder.shuffle_vector(lanes, lanes, mask) for mask in masks))
    return builder.fpext(builder.extract_element(lanes, _INDEX(0)), ir.DoubleType())


repeated = _instruction(_WIDE, partial(_as_vector, width=WIDTH), 1)
repeated_narrow = _instruction(_NARROW, partial(_as_vector, width=NARROW), 1)
repeated_singles = _instruction(_SINGLES, partial(_as_vector, width=SINGLES), 1)
load = _instruction(_WIDE, partial(_load, width=WIDTH), 2)
load_narrow = _instruction(_NARROW, partial(_load, width=NARROW), 2)
load_singles = _instruction(_SINGLES, partial(_load, width=SINGLES), 2)
# As many lanes as the first argument has, so that one step serves both widths.
load_like = _instruction(None, lambda builder, like, data, tile: _load(builder, data, tile, like.type.count), 3)
store = _instruction(types.none, _store, 3)
larger = _instruction(None, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), 2)
any_above = _instruction(types.boolean, _any_above, 2)
summed = _instruction(types.float64, _summed, 1)
_lane = _instruction(types.float64, lambda builder, lanes, place: builder.extract_element(lanes, place), 2)
_with_lane = _instruction(None, lambda builder, lanes, place, value: builder.insert_element(lanes, value, place), 3)


@step
def read(row: Array, tile: int) -> Lanes:
    """`load` for a row whose last tile may be short. The missing lanes are zero."""
    if (tile + 1) * WIDTH <= len(row):
        return load(row, tile)
    lanes = repeated(0.0)
    for place in range(len(row) - tile * WIDTH):
        lanes = _with_lane(lanes, place, row[tile * WIDTH + place])
    return lanes


@step
def add_to(row: Array, tile: int, lanes: Lanes) -> None:
    """For a row whose last tile may be short."""
    if (tile + 1) * WIDTH <= len(row):
        store(row, tile, load(row, tile) + lanes)
    else:
        for place in range(len(row) - tile * WIDTH):
            row[tile * WIDTH + place] += _lane(lanes, place)
