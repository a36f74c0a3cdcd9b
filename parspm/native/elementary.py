"""Elementary functions without branches or library calls, so that loops using them vectorise.

`exp`, `log`, `exprel` and `tanh` are good to a few units in the last place. Special values behave as in NumPy.
A double has 52 bits of fraction, and above them its exponent plus 1023.
"""

import math

import numpy as np

from parspm.native.intrinsics import as_bits, clamp, exact_fma, fma, from_bits, select
from parspm.native.jit import inline

_LOG2_E = math.log2(math.e)
# log 2 in two parts. The first has 32 significant bits, so its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to an integer and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Beyond these arguments, exp is 0 or infinite.
_UNDERFLOW, _OVERFLOW = -746.0, 710.0
_SMALLEST_NORMAL = float(np.finfo(np.float64).tiny)
# Within this distance of 0, exp and its reciprocal are both normal numbers.
_NORMAL_RANGE = -math.log(_SMALLEST_NORMAL)


@inline
def _exp_series(r: float) -> float:
    """Return (exp(r) - 1 - r)/r² for |r| <= log(2)/2, in Estrin's order to shorten the dependency chain."""
    r2 = r * r
    r4 = r2 * r2
    low = fma(r2, fma(r, 1 / 120, 1 / 24), fma(r, 1 / 6, 1 / 2))
    middle = fma(r2, fma(r, 1 / 362880, 1 / 40320), fma(r, 1 / 5040, 1 / 720))
    high = fma(r2, fma(r, 1 / 6227020800, 1 / 479001600), fma(r, 1 / 39916800, 1 / 3628800))
    return fma(r4, fma(r4, high, middle), low)


@inline
def _times_power_of_two(value: float, shifted: float) -> float:
    """Multiply by 2^n, where `shifted` is n + _ROUNDER. Two factors keep huge and subnormal results right."""
    exponent = as_bits(shifted) - _ROUNDER_BITS
    half = exponent >> 1
    return value * from_bits((half + 1023) << 52) * from_bits((exponent - half + 1023) << 52)


@inline
def exp(x: float) -> float:
    held = clamp(x, _UNDERFLOW, _OVERFLOW)
    shifted = fma(held, _LOG2_E, _ROUNDER)
    twos = shifted - _ROUNDER
    r = fma(twos, -_LN2_LOW, fma(twos, -_LN2_HIGH, held))
    return _times_power_of_two(fma(r, fma(r, _exp_series(r), 1.0), 1.0), shifted)


@inline
def exprel(x: float) -> float:
    """Return (exp(x) - 1)/x. The difference cancels near 0, so the series serves up to just below log(2)/2."""
    return select(abs(x) < 0.34, fma(x, _exp_series(x), 1.0), (exp(x) - 1.0) / x)


@inline
def tanh(x: float) -> float:
    twice = 2.0 * clamp(x, -20.0, 20.0)  # beyond these arguments, tanh rounds to ±1
    grown = twice * exprel(twice)
    return grown / (grown + 2.0)


@inline
def _split(x: float) -> tuple[float, float]:
    """Return n and f such that a positive x is 2^n (1 + f), with 1 + f between √½ and √2."""
    subnormal = x < _SMALLEST_NORMAL
    bits = as_bits(select(subnormal, x * 2.0**54, x))  # the factor makes any subnormal number normal
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    twos = from_bits(exponent + _ROUNDER_BITS) - _ROUNDER - select(subnormal, 54.0, 0.0)
    return twos, from_bits(bits - (exponent << 52)) - 1.0


@inline
def _atanh_series(s: float) -> float:
    """Return 2 atanh(s)/s - 2 for |s| <= 3 - 2√2."""
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    low = fma(z2, fma(z, 2 / 9, 2 / 7), fma(z, 2 / 5, 2 / 3))
    middle = fma(z2, fma(z, 2 / 17, 2 / 15), fma(z, 2 / 13, 2 / 11))
    return z * fma(z4, fma(z4, fma(z, 2 / 21, 2 / 19), middle), low)


@inline
def log(x: float) -> float:
    twos, excess = _split(x)
    # log(1 + excess) = 2 atanh(s), and 2s = excess - s*excess.
    s = excess / (2.0 + excess)
    value = fma(twos, _LN2_HIGH, excess + fma(s, _atanh_series(s) - excess, twos * _LN2_LOW))
    special = select(x == 0.0, -math.inf, select(x < 0.0, math.nan, x))
    return select((x > 0.0) & (x < math.inf), value, special)


@inline
def _precise_log(x: float) -> tuple[float, float]:
    """Return the logarithm of a positive, finite x as a rounded value and its remainder."""
    twos, excess = _split(x)
    inverse = 1.0 / (2.0 + excess)
    s = excess * inverse
    # The rounding error of s follows from the residual of excess = s (2 + excess).
    s_error = inverse * exact_fma(-s, excess, excess - 2.0 * s)
    whole = twos * _LN2_HIGH
    leading = whole + 2.0 * s
    rest = ((whole - leading) + 2.0 * s) + fma(twos, _LN2_LOW, 2.0 * s_error * fma(s, s, 1.0))
    rest = fma(s, _atanh_series(s), rest)
    value = leading + rest
    return value, (leading - value) + rest


@inline
def _precise_exp(x: float, remainder: float) -> float:
    """Return exp(x + remainder), with an error before the last rounding that is too small to change an exact result."""
    held = clamp(x, _UNDERFLOW, _OVERFLOW)
    shifted = fma(held, _LOG2_E, _ROUNDER)
    twos = shifted - _ROUNDER
    high, low = fma(twos, -_LN2_HIGH, held), fma(twos, -_LN2_LOW, select(held == x, remainder, 0.0))
    r, leading = high + low, 1.0 + high
    return _times_power_of_two(leading + fma(r * r, _exp_series(r), ((1.0 - leading) + high) + low), shifted)


@inline
def power(base: float, exponent: float) -> float:
    """Return `base**exponent`, which is exact wherever a power of a whole number can be.

    As in the C library's `pow`, the logarithm and its product are carried in two parts (Dekker's double-length
    arithmetic). A negative exponent gives the reciprocal, so 10^-3 is the number that is written 0.001.
    """
    size = abs(base)
    logarithm, remainder = _precise_log(size)
    logarithm = select(size == 0.0, -math.inf, select(size < math.inf, logarithm, size))
    is_reciprocal = (exponent < 0.0) & (abs(exponent * logarithm) < _NORMAL_RANGE)
    times = select(is_reciprocal, -exponent, exponent)
    product = times * logarithm
    result = _precise_exp(product, fma(times, remainder, exact_fma(times, logarithm, -product)))
    result = select((exponent == 0.0) | (size == 1.0), 1.0, select(is_reciprocal, 1.0 / result, result))
    is_whole = np.floor(exponent) == exponent
    is_odd = is_whole & (np.floor(0.5 * exponent) != 0.5 * exponent)
    result = select(is_odd & (as_bits(base) < 0), -result, result)
    return select((base < 0.0) & (not is_whole), math.nan, result)
