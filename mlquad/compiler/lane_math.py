"""Branch-free elementary functions, written out as LLVM vector instructions.

numba calls the C library once per element for exp and log, which stops a loop from vectorising.
These versions are good to about two units in the last place and keep IEEE's special values.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

# Two AVX-512 registers, or four of AVX2: enough independent work to hide the arithmetic's latency.
WIDTH = 16
REALS = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)

# Adding this to a small number rounds it to an integer, which then sits in the low bits.
_ROUNDER = 1.5 * 2.0**52
# log 2 in two parts; the first has trailing zeros, so that its small multiples are exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10


def splat(number: float) -> Any:
    """A constant vector. Writing one out takes longer than most instructions do, so they are kept."""
    return _splat(float(number).hex())


@functools.lru_cache(maxsize=4096)
def _splat(digits: str) -> Any:
    return REALS([ir.DoubleType()(float.fromhex(digits))] * WIDTH)


_FIRST_LANE = ir.VectorType(ir.IntType(32), WIDTH)(None)


def broadcast(builder: Any, number: Any) -> Any:
    first = builder.insert_element(REALS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _FIRST_LANE)


class Vector:
    """An LLVM vector of doubles with Python's operators, so that formulas read as formulas."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    def lift(self, other: "Vector | float") -> "Vector":
        return other if isinstance(other, Vector) else Vector(self.builder, splat(other))

    def _emit(self, instruction: str, other: "Vector | float") -> "Vector":
        value = getattr(self.builder, instruction)(self.value, self.lift(other).value, flags=("contract",))
        return Vector(self.builder, value)

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._emit("fadd", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._emit("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._emit("fmul", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self._emit("fdiv", other)

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def test(self, relation: str, other: "Vector | float") -> Any:
        """A mask, false where either side is NaN."""
        return self.builder.fcmp_ordered(relation, self.value, self.lift(other).value)

    @property
    def is_nan(self) -> Any:
        return self.builder.fcmp_unordered("uno", self.value, self.value)

    def unless(self, mask: Any, replacement: "Vector | float") -> "Vector":
        return Vector(self.builder, self.builder.select(mask, self.lift(replacement).value, self.value))

    def unless_rarely(self, mask: Any, replacement: Callable[[], "Vector"]) -> "Vector":
        """Like `unless`, but the replacement is computed only if some lane needs it."""
        builder = self.builder
        slot = cgutils.alloca_once_value(builder, self.value)
        with builder.if_then(any_lane(builder, mask), likely=False):
            builder.store(self.unless(mask, replacement()).value, slot)
        return Vector(builder, builder.load(slot))

    def at_least(self, bound: "Vector | float") -> "Vector":
        return self.unless(self.test("<", bound), bound)

    def at_most(self, bound: "Vector | float") -> "Vector":
        return self.unless(self.test(">", bound), bound)

    def call(self, intrinsic: str, *others: "Vector") -> "Vector":
        signature = ir.FunctionType(REALS, [REALS] * (1 + len(others)))
        function = cgutils.get_or_insert_function(
            self.builder.module, signature, f"llvm.{intrinsic}.v{WIDTH}f64"
        )
        return Vector(self.builder, self.builder.call(function, [each.value for each in (self, *others)]))

    def polynomial(self, coefficients: Sequence[float]) -> "Vector":
        """sum_k coefficients[k] x^k. Even and odd powers run as two chains, to halve the latency."""
        square = self * self
        halves = []
        for half in (coefficients[::2], coefficients[1::2]):
            total = self.lift(half[-1])
            for coefficient in half[-2::-1]:
                total = total * square + coefficient
            halves.append(total)
        return halves[1] * self + halves[0]

    @property
    def bits(self) -> Any:
        return self.builder.bitcast(self.value, INTEGERS)

    def from_bits(self, bits: Any) -> "Vector":
        return Vector(self.builder, self.builder.bitcast(bits, REALS))


def any_lane(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


@functools.cache
def _integers(value: int) -> Any:
    return INTEGERS([value] * WIDTH)


def _exp_parts(x: Vector) -> tuple[Vector, Any]:
    """(exp(r), n) with x = n log 2 + r; n comes in the low bits of an integer vector."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    n = rounded - _ROUNDER
    r = x - n * _LOG2_HIGH - n * _LOG2_LOW
    return r.polynomial([1 / math.factorial(k) for k in range(14)]), rounded.bits


def _power_of_two(like: Vector, n: Any) -> Vector:
    return like.from_bits(like.builder.shl(like.builder.add(n, _integers(1023)), _integers(52)))


def exp(x: Vector) -> Vector:
    builder = x.builder
    mantissa, n = _exp_parts(x.at_least(-746).at_most(710))
    # Scaling in two halves overflows and underflows just where the true value does.
    n = builder.sub(n, x.lift(_ROUNDER).bits)
    half = builder.ashr(n, _integers(1))
    return mantissa * _power_of_two(x, half) * _power_of_two(x, builder.sub(n, half))


def floored_exp(x: Vector) -> Vector:
    """exp(max(x, -600)) for x below 700, in a quarter fewer instructions."""
    mantissa, n = _exp_parts(x.at_least(-600))
    return mantissa * _power_of_two(x, n)


def log(x: Vector) -> Vector:
    builder = x.builder
    is_subnormal = x.test("<", 2.0**-1022)
    bits = x.unless(is_subnormal, x * 2.0**54).bits
    # x = 2^n m with m between sqrt(1/2) and sqrt(2), and log m = 2 atanh((m - 1) / (m + 1)).
    n = builder.ashr(builder.sub(bits, x.lift(math.sqrt(0.5)).bits), _integers(52))
    m = x.from_bits(builder.sub(bits, builder.shl(n, _integers(52))))
    power = x.from_bits(builder.add(n, x.lift(_ROUNDER).bits)) - _ROUNDER
    s = (m - 1) / (m + 1)
    series = (s * s).polynomial([2 / (2 * k + 1) for k in range(10)])
    result = power.unless(is_subnormal, power - 54) * math.log(2) + s * series
    result = x.unless(x.test("<", math.inf), result)
    return result.unless(x.test("==", 0), -math.inf).unless(x.test("<", 0), math.nan)


def log1p(x: Vector) -> Vector:
    shifted = x + 1
    result = log(shifted)
    # The correction restores what rounding 1 + x has lost.
    return result.unless(abs(x).test("<", 0.5), result + (x - (shifted - 1)) / shifted)
