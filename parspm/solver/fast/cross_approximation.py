"""Find low-rank factors of a matrix by adaptive cross approximation with full pivoting (Bebendorf 2000)."""

from parspm.native.intrinsics import as_bits
from parspm.native.jit import array_kernel
from parspm.native.signatures import OutMatrix


@array_kernel
def cross_approximation(residual: OutMatrix, left: OutMatrix, right: OutMatrix, tolerance: float) -> int:
    """Eliminate from `residual` until none of its entries exceeds `tolerance`.

    Returns the rank r with matrix ≈ left[:r].T @ right[:r], or -1 if the factors have too few rows.
    """
    rows, columns = residual.shape
    for rank in range(len(left)):
        # Magnitudes are compared as integers, which vectorises.
        largest, pivot_row = -1, 0
        for i in range(rows):
            in_row = 0
            for j in range(columns):
                in_row = max(in_row, as_bits(abs(residual[i, j])))
            if in_row > largest:
                largest, pivot_row = in_row, i
        pivot_column = 0
        while as_bits(abs(residual[pivot_row, pivot_column])) != largest:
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
    return -1
