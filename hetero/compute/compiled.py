"""How kernels are compiled, and an exponential and a logarithm that vectorise (numba's need Intel's SVML to).

Both take a float or `lanes.Lanes`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from hetero.compute.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_ALWAYS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _compiler(**options: Any) -> Callable[[Function], Function]:
    def compiled(function: Function) -> Function:
        dispatcher: Any = njit(**_ALWAYS, **options)(function)
        # If neither the package's folder nor the user's can be written, every process compiles.
        with suppress(RuntimeError):
            dispatcher._cache = KernelCache(function)
        return cast(Function, dispatcher)

    return compiled


# Fused multiply-adds are allowed, but no other departure from IEEE arithmetic.
kernel = _compiler(fastmath={"contract"})
# A step inside a kernel. It allocates nothing, so it can skip reference counting, which costs more than a small step.
step = _compiler(fastmath={"contract"}, _nrt=False, no_cpython_wrapper=True)
# A kernel that allocates nothing either, and only fills its arguments.
filling_kernel = _compiler(fastmath={"contract"}, _nrt=False)
# A step that sums, which vectorises only if its terms may be reordered.
reduction = _compiler(fastmath={"contract", "reassoc"}, _nrt=False, no_cpython_wrapper=True)


def _constants(real: Any) -> tuple[Any, ...]:
    """For a float or a vector of them: the integer type of the same shape, and makers of constants of both types."""
    count = getattr(real, "count", None)
    bits = ir.IntType(64) if count is None else ir.VectorType(ir.IntType(64), count)
    return bits, *(lambda value, kind=kind: kind(value if count is None else [value] * count) for kind in (bits, real))


@intrinsic
def _held(_: Any, number: Any) -> Any:
    """Within [-708, 708]. NaN stays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, real = arguments[0], _constants(arguments[0].type)[2]
        value = builder.select(builder.fcmp_ordered("<", value, real(-708.0)), real(-708.0), value)
        return builder.select(builder.fcmp_ordered(">", value, real(708.0)), real(708.0), value)

    return number(number), generate


@intrinsic
def _power_of_two(_: Any, shifted_exponent: Any) -> Any:
    """2**k from k + _ROUNDER, whose lowest bits hold k + 1023."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, whole, _ = _constants(arguments[0].type)
        return builder.bitcast(builder.shl(builder.bitcast(arguments[0], bits), whole(52)), arguments[0].type)

    return shifted_exponent(shifted_exponent), generate


_ROUNDER = 1.5 * 2.0**52 + 1023
_LOG2_E = 1 / math.log(2)
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # their sum is ln 2 to 85 bits
_C = tuple(1 / math.factorial(power) for power in range(14))


@_compiler(fastmath={"contract"}, forceinline=True)
def exp(x: float) -> float:
    """exp(x) to two units in the last place. Arguments are held within [-708, 708], so it is never 0 or infinite."""
    x = _held(x)  # type: ignore[call-arg]
    shifted = x * _LOG2_E + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    # Even and odd powers form two chains that the processor runs side by side.
    s = r * r
    even = _C[2] + s * (_C[4] + s * (_C[6] + s * (_C[8] + s * (_C[10] + s * _C[12]))))
    odd = _C[3] + s * (_C[5] + s * (_C[7] + s * (_C[9] + s * (_C[11] + s * _C[13]))))
    return (1.0 + (r + s * (even + r * odd))) * _power_of_two(shifted)  # type: ignore[call-arg]


@intrinsic
def _split(_: Any, number: Any) -> Any:
    """k and m with number = m 2**k and m between the roots of a half and of two, for a positive normal number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats, (integers, whole, real) = arguments[0].type, _constants(arguments[0].type)
        bits = builder.bitcast(arguments[0], integers)
        biased = builder.lshr(builder.add(bits, whole(_ONE_BITS - _ROOT_HALF_BITS)), whole(52))
        mantissa = builder.add(builder.sub(bits, builder.shl(biased, whole(52))), whole(_ONE_BITS))
        # Written into the lowest bits of 2**52, since few processors convert whole numbers in vectors.
        exponent = builder.fsub(builder.bitcast(builder.or_(biased, whole(1075 << 52)), floats), real(2.0**52 + 1023))
        return context.make_tuple(builder, signature.return_type, [exponent, builder.bitcast(mantissa, floats)])

    return types.UniTuple(number, 2)(number), generate


_ONE_BITS, _ROOT_HALF_BITS = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_A = tuple(2 / (2 * power + 1) for power in range(11))


@_compiler(fastmath={"contract"}, forceinline=True)
def log(x: float) -> float:
    """log(x) to two units in the last place, for x from 1e-307 to 1e308, by the series of the inverse tanh."""
    exponent, mantissa = _split(x)  # type: ignore[call-arg, var-annotated]
    r = (mantissa - 1.0) / (mantissa + 1.0)
    s = r * r
    t = s * s
    even = _A[2] + t * (_A[4] + t * (_A[6] + t * (_A[8] + t * _A[10])))
    odd = _A[1] + t * (_A[3] + t * (_A[5] + t * (_A[7] + t * _A[9])))
    return exponent * _LN2_HIGH + (r * (2.0 + s * (odd + s * even)) + exponent * _LN2_LOW)


@reduction
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for m in range(len(left)):
        total += left[m] * right[m]
    return total
