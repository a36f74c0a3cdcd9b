"""Add ∫ α(x, y) dμ(y) to `out` at the targets x, from sources y. `pairs` is the model's routine for the direct sum."""

import numpy as np

from parspm.codegen import work as w
from parspm.codegen.team import run_blocks
from parspm.native.intrinsics import address_of, clamp, fma, offset, reals
from parspm.native.jit import kernel
from parspm.native.signatures import IntegerPointer, RealPointer

_FIRST_DEGREE, _LAST_DEGREE = 16, 512  # these are powers of 2, so that each degree reuses the samples of the last
_COSINES = np.cos(np.pi * np.arange(2 * _LAST_DEGREE) / _LAST_DEGREE)
_FEWEST_SOURCES = 64  # with fewer, the direct sum is cheaper than interpolating
_PAIRS_IN_A_BLOCK = 1 << 13  # this is enough work to be worth handing to a thread
_TAIL = 1e-13  # of the largest value: the series is cut where its coefficients are below this
_FEWEST_IN_TAIL, _TAIL_DIVISOR = 3, 16  # the tail has 3 + degree/16 terms, since a few may vanish by symmetry
_MISMATCH = 2e-12  # of the largest value: the most that a series may miss the direct sum by, given its cut tail
_SMALL = 1e-5  # of the largest value: a smaller one would lose too many digits, and is summed directly
_TEST_SOURCES = 8  # their direct sum at every target must cost little


@kernel
def choose_sources(work: IntegerPointer, positions: RealPointer, masses: RealPointer, count: int) -> None:
    work[w.SOURCES], work[w.SOURCE_MASSES], work[w.SOURCE_COUNT] = address_of(positions), address_of(masses), count


@kernel
def _sum_pairs(work: IntegerPointer, pairs: int, points: RealPointer, count: int, results: RealPointer) -> None:
    work[w.TARGETS], work[w.RESULTS] = address_of(points), address_of(results)
    run_blocks(work, pairs, count, 1 + _PAIRS_IN_A_BLOCK // (1 + work[w.SOURCE_COUNT]), 0)


@kernel
def direct_sum(work: IntegerPointer, pairs: int, targets: RealPointer, count: int, out: RealPointer) -> None:
    results = reals(work[w.ROWS])
    _sum_pairs(work, pairs, targets, count, results)
    for i in range(count):
        out[i] += results[i]


@kernel
def smooth_sum(work: IntegerPointer, pairs: int, targets: RealPointer, count: int, out: RealPointer) -> None:
    """Sum directly only at Chebyshev points, and interpolate (Trefethen 2013). That costs O(N) for a given kernel.

    A narrow feature of the kernel could fall between those points. So on every call the field of a few
    sources is interpolated first, and compared with its direct sum at every target. The whole field
    gets at least that degree. The direct sum is used if either series fails, or needs a third as many points
    as there are targets, since it would then save too little.
    """
    sources, masses, all_sources = reals(work[w.SOURCES]), reals(work[w.SOURCE_MASSES]), work[w.SOURCE_COUNT]
    if count < 4 * _FIRST_DEGREE or all_sources < _FEWEST_SOURCES:
        direct_sum(work, pairs, targets, count, out)
        return
    spare, stride = reals(work[w.ROWS]), work[w.STRIDE]
    points, results, series = spare, offset(spare, stride), offset(spare, 2 * stride)
    field, test_sources = offset(spare, 3 * stride), offset(spare, 4 * stride)
    low = high = targets[0]
    for i in range(count):
        low, high = min(low, targets[i]), max(high, targets[i])
    _choose_test_sources(work, test_sources)
    terms, largest = _chebyshev_series(work, pairs, low, high, 0, count // 3, series, field, points, results)
    if terms > 0:
        _clenshaw(series, terms, low, high, targets, count, field, points, results)
        _sum_pairs(work, pairs, targets, count, results)
        for i in range(count):
            if not abs(field[i] - results[i]) <= _MISMATCH * largest:
                terms = 0
    choose_sources(work, sources, masses, all_sources)
    if terms > 0:
        terms, largest = _chebyshev_series(work, pairs, low, high, terms, count // 3, series, field, points, results)
    if terms == 0:
        direct_sum(work, pairs, targets, count, out)
        return
    _clenshaw(series, terms, low, high, targets, count, field, points, results)
    small = 0
    for i in range(count):
        points[small] = targets[i]
        small += abs(field[i]) < _SMALL * largest
    _sum_pairs(work, pairs, points, small, results)
    small = 0
    for i in range(count):
        redone = abs(field[i]) < _SMALL * largest
        out[i] += results[small] if redone else field[i]
        small += redone


@kernel
def _choose_test_sources(work: IntegerPointer, row: RealPointer) -> None:
    """Make the heaviest source, and others spread through the rest, the only ones, each with mass 1."""
    sources, masses, count = reals(work[w.SOURCES]), reals(work[w.SOURCE_MASSES]), work[w.SOURCE_COUNT]
    heaviest = 0
    for j in range(count):
        if masses[j] > masses[heaviest]:
            heaviest = j
    for k in range(_TEST_SOURCES):
        row[k], row[_TEST_SOURCES + k] = sources[(heaviest + k * count // _TEST_SOURCES) % count], 1.0
    choose_sources(work, row, offset(row, _TEST_SOURCES), _TEST_SOURCES)


@kernel
def _chebyshev_series(
    work: IntegerPointer,
    pairs: int,
    low: float,
    high: float,
    least: int,
    most: int,
    series: RealPointer,
    samples: RealPointer,
    points: RealPointer,
    results: RealPointer,
) -> tuple[int, float]:
    """Fill `series`, doubling the degree to `least` or more. Return its length, or 0, and the largest sample."""
    degree, largest = _FIRST_DEGREE, 0.0
    while degree <= min(most, _LAST_DEGREE) and high > low:
        spacing = _LAST_DEGREE // degree
        first, skip = (0, spacing) if degree == _FIRST_DEGREE else (spacing, 2 * spacing)
        new = (_LAST_DEGREE - first) // skip + 1
        for k in range(new):
            points[k] = clamp(0.5 * (high + low) + 0.5 * (high - low) * _COSINES[first + k * skip], low, high)
        _sum_pairs(work, pairs, points, new, results)
        for k in range(new):
            if not np.isfinite(results[k]):
                return 0, 0.0
            samples[first + k * skip] = results[k]
            largest = max(largest, abs(results[k]))
        if degree < least:
            degree *= 2
            continue
        # From the top, so that a degree which is too low costs only a few coefficients.
        terms = 0
        for n in range(degree, -1, -1):
            total = 0.5 * (samples[0] + samples[_LAST_DEGREE] * (1 - 2 * (n & 1)))
            for k in range(spacing, _LAST_DEGREE, spacing):
                total += samples[k] * _COSINES[(n * k) & (2 * _LAST_DEGREE - 1)]
            series[n] = total * (2.0 if 0 < n < degree else 1.0) / degree
            if terms == 0 and (abs(series[n]) > _TAIL * largest or n == 0):
                terms = n + 1
                if n > degree - _FEWEST_IN_TAIL - degree // _TAIL_DIVISOR:
                    break
        else:
            return terms, largest
        degree *= 2
    return 0, 0.0


@kernel
def _clenshaw(
    series: RealPointer,
    terms: int,
    low: float,
    high: float,
    x: RealPointer,
    count: int,
    out: RealPointer,
    u: RealPointer,
    last: RealPointer,
) -> None:
    """Evaluate the Chebyshev series at each of `x` by Clenshaw's recurrence (Clenshaw 1955)."""
    scale = 4 / (high - low)
    for i in range(count):
        u[i] = (x[i] - low) * scale - 2
    for i in range(count):
        out[i] = last[i] = 0.0
    # Two terms a pass, which leaves both rows where they were. The series is padded with a zero.
    series[terms] = 0.0
    for n in range(2 * (terms // 2), 0, -2):
        upper, lower = series[n], series[n - 1]
        for i in range(count):
            previous = fma(u[i], out[i], upper - last[i])
            last[i], out[i] = previous, fma(u[i], previous, lower - out[i])
    constant = series[0]
    for i in range(count):
        out[i] = fma(0.5 * u[i], out[i], constant - last[i])
