"""An interaction between particles that never move, as a stored matrix or its low-rank factors."""

import numpy as np

from parspm.arrays import Floats
from parspm.native.intrinsics import accumulate, as_bits, fma, from_bits, offset, reals, select
from parspm.native.jit import Pointer, entry, inline, kernel
from parspm.solver.kernels import work as w

#: A stored matrix starts with HEAD numbers: its count of terms, and where its right factor, its left
#: factor and its scales begin. A dense one has a term for each source, and no right factor.
HEAD = 8
#: Terms are padded with zeros to whole groups, and each of their rows to whole stretches.
GROUP, STRETCH = 4, 32
# A factored kernel has no tiny entries, so a source this much lighter than the heaviest adds less than
# rounding does, and would only make slow subnormal products. It still feels the others.
_UNFELT = 1e-26


@kernel
def matrix_sum(work: Pointer, address: int, masses: Pointer, sources: int, out: Pointer, targets: int) -> None:
    """out = Σₖ left[k]·scale[k]·(right[k]·masses). For a symmetric kernel the two factors are one array,
    which is then read from memory only once."""
    head, felt = reals(address), reals(work[w.ROWS])
    right, left, scales = offset(head, int(head[1])), offset(head, int(head[2])), offset(head, int(head[3]))
    factored, wide, tall = head[1] > 0, -(-sources // STRETCH) * STRETCH, -(-targets // STRETCH) * STRETCH
    heaviest = 0
    for j in range(sources, wide):
        masses[j] = 0.0
    for j in range(wide):
        heaviest = max(heaviest, as_bits(masses[j]))
    floor = _UNFELT * from_bits(heaviest) * factored
    for j in range(wide):
        felt[j] = select(masses[j] > floor, masses[j], 0.0)
    first, last = 0, wide
    while last - first > STRETCH and _is_zero(offset(felt, first)):
        first += STRETCH
    while last - first > STRETCH and _is_zero(offset(felt, last - STRETCH)):
        last -= STRETCH
    for i in range(tall):
        out[i] = 0.0
    for k in range(0, int(head[0]), GROUP):
        if factored:
            a = b = c = d = 0.0
            row, weights = offset(right, k * wide + first), offset(felt, first)
            for j in range(last - first):
                a, b = accumulate(a, row[j], weights[j]), accumulate(b, row[wide + j], weights[j])
                c, d = accumulate(c, row[2 * wide + j], weights[j]), accumulate(d, row[3 * wide + j], weights[j])
            a, b, c, d = a * scales[k], b * scales[k + 1], c * scales[k + 2], d * scales[k + 3]
        else:
            a, b, c, d = felt[k], felt[k + 1], felt[k + 2], felt[k + 3]
        row = offset(left, k * tall)
        for i in range(tall):
            out[i] = fma(d, row[3 * tall + i], fma(c, row[2 * tall + i], fma(b, row[tall + i], fma(a, row[i], out[i]))))


@inline
def _is_zero(stretch: Pointer) -> bool:
    bits = 0
    for j in range(STRETCH):
        bits |= as_bits(stretch[j])
    return bits == 0


@entry
def cross_approximation(residual: Floats, left: Floats, right: Floats, tolerance: float) -> int:
    """Gaussian elimination with full pivoting, until no entry of `residual` exceeds `tolerance`.

    Returns the rank r with matrix ≈ left[:r].T @ right[:r], or 0 if the factors have too few rows.
    """
    rows, columns = residual.shape
    bits = residual.view(np.int64)
    for rank in range(len(left)):
        # Magnitudes are compared as integers, which vectorises.
        largest, pivot_row = -1, 0
        for i in range(rows):
            in_row = 0
            for j in range(columns):
                in_row = max(in_row, bits[i, j] & 0x7FFFFFFFFFFFFFFF)
            if in_row > largest:
                largest, pivot_row = in_row, i
        pivot_column = 0
        while bits[pivot_row, pivot_column] & 0x7FFFFFFFFFFFFFFF != largest:
            pivot_column += 1
        pivot = residual[pivot_row, pivot_column]
        if abs(pivot) <= tolerance:
            return rank
        for j in range(columns):
            right[rank, j] = residual[pivot_row, j] / pivot
        for i in range(rows):
            factor = left[rank, i] = residual[i, pivot_column]
            for j in range(columns):
                residual[i, j] -= factor * right[rank, j]
    return 0
