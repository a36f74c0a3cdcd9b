"""Elementary functions without branches or library calls, so that loops using them vectorise.

`exp`, `log`, `exprel` and `tanh` are good to a few units in the last place; `power(a, b)` to about
|b log a| units. Special values behave as in NumPy.
"""

import math

import numpy as np

from parspm.native.intrinsics import as_bits, fma, from_bits, select
from parspm.native.jit import inline

_LOG2_E = math.log2(math.e)
# log 2 in two parts. The first has 32 significant bits, so its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to an integer and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST_NORMAL = float(np.finfo(np.float64).tiny)


@inline
def minimum(a: float, b: float) -> float:
    """The smaller value, or NaN if either is."""
    return select((a < b) | (a != a), a, b)


@inline
def maximum(a: float, b: float) -> float:
    """The larger value, or NaN if either is."""
    return select((a > b) | (a != a), a, b)


@inline
def clamp(value: float, low: float, high: float) -> float:
    """`value` held to [low, high]; NaN stays NaN."""
    raised = select(value < low, low, value)
    return select(raised > high, high, raised)


@inline
def _exprel_series(r: float) -> float:
    """(exp(r) - 1)/r for |r| <= log(2)/2, in Estrin's order to shorten the dependency chain."""
    r2 = r * r
    r4 = r2 * r2
    low = fma(r2, fma(r, 1 / 120, 1 / 24), fma(r, 1 / 6, 1 / 2))
    middle = fma(r2, fma(r, 1 / 362880, 1 / 40320), fma(r, 1 / 5040, 1 / 720))
    high = fma(r2, fma(r, 1 / 6227020800, 1 / 479001600), fma(r, 1 / 39916800, 1 / 3628800))
    return fma(r, fma(r4, fma(r4, high, middle), low), 1.0)


@inline
def exp(x: float) -> float:
    held = clamp(x, -746.0, 710.0)
    shifted = fma(held, _LOG2_E, _ROUNDER)
    twos = shifted - _ROUNDER
    r = fma(twos, -_LN2_LOW, fma(twos, -_LN2_HIGH, held))
    # Two factors, so that results near overflow and subnormal ones come out right.
    exponent = as_bits(shifted) - _ROUNDER_BITS
    half = exponent >> 1
    scaled = fma(r, _exprel_series(r), 1.0) * from_bits((half + 1023) << 52)
    return scaled * from_bits((exponent - half + 1023) << 52)


@inline
def exprel(x: float) -> float:
    """(exp(x) - 1)/x, which is 1 at 0."""
    return select(abs(x) < 0.34, _exprel_series(x), (exp(x) - 1.0) / x)


@inline
def tanh(x: float) -> float:
    twice = 2.0 * clamp(x, -20.0, 20.0)
    grown = twice * exprel(twice)
    return grown / (grown + 2.0)


@inline
def log(x: float) -> float:
    subnormal = x < _SMALLEST_NORMAL
    bits = as_bits(select(subnormal, x * 2.0**54, x))
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    excess = from_bits(bits - (exponent << 52)) - 1.0
    twos = from_bits(exponent + _ROUNDER_BITS) - _ROUNDER - select(subnormal, 54.0, 0.0)
    # log(1 + excess) = 2 atanh(s), and 2s = excess - s*excess.
    s = excess / (2.0 + excess)
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    low = fma(z2, fma(z, 2 / 9, 2 / 7), fma(z, 2 / 5, 2 / 3))
    middle = fma(z2, fma(z, 2 / 17, 2 / 15), fma(z, 2 / 13, 2 / 11))
    tail = z * fma(z4, fma(z4, fma(z, 2 / 21, 2 / 19), middle), low)
    value = fma(twos, _LN2_HIGH, excess + fma(s, tail - excess, twos * _LN2_LOW))
    special = select(x == 0.0, -math.inf, select(x < 0.0, math.nan, x))
    return select((x > 0.0) & (x < math.inf), value, special)


@inline
def power(base: float, exponent: float) -> float:
    size = select((exponent == 0.0) | (abs(base) == 1.0), 1.0, exp(exponent * log(abs(base))))
    whole = np.floor(exponent) == exponent
    odd = np.floor(0.5 * exponent) != 0.5 * exponent
    return select(base < 0.0, select(whole, select(odd, -size, size), math.nan), size)
