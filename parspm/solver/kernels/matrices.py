"""An interaction between particles that never move, as a stored matrix or its low-rank factors."""

import numpy as np

from parspm.arrays import Floats
from parspm.native.intrinsics import PANEL, as_bits, from_bits, offset, panel_product, reals
from parspm.native.jit import Pointer, entry, inline, kernel
from parspm.solver.kernels import work as w

#: A stored matrix starts with its rank, or 0 if it is dense, in a cache line of its own.
HEAD = 8
# A factored kernel has no tiny entries, so a source this much lighter than the heaviest adds less than
# rounding does. It still feels the others, and may grow again.
_UNFELT = 1e-26


@inline
def _product(panels: Pointer, rows: int, columns: int, vector: Pointer, floor: float, out: Pointer) -> Pointer:
    """Returns the end of the panels. `out` is written up to a whole panel."""
    for first in range(0, rows, PANEL):
        panel_product(offset(out, first), panels, vector, columns, floor)
        panels = offset(panels, PANEL * columns)
    return panels


@kernel
def matrix_sum(work: Pointer, address: int, masses: Pointer, sources: int, out: Pointer, targets: int) -> None:
    rank, panels = int(reals(address)[0]), offset(reals(address), HEAD)
    if rank == 0:
        _product(panels, targets, sources, masses, 0.0, out)
        return
    weights, heaviest = reals(work[w.ROWS]), 0
    for j in range(sources):
        heaviest = max(heaviest, as_bits(masses[j]))
    panels = _product(panels, rank, sources, masses, _UNFELT * from_bits(heaviest), weights)
    _product(panels, targets, rank, weights, 0.0, out)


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
