"""Direct solvers for the linear systems of Newton's method and of continuation: LAPACK's if dense, or else SuperLU.

Systems are equilibrated, so that the units of unknowns and equations do not matter. The columns are multiplied by the
unknowns' scales, and then each row is divided by its largest entry. SciPy's solvers are imported on first use, since
simulations load this module too.
"""

import cmath
import math
from typing import Any

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.numerics.failure import Unsolved
from parspm.numerics.matrices import Matrix, SparseMatrix, largest_terms, scaled

SINGULAR = "the conditions do not single out one state"
_NOT_FINITE = "a rate or its derivative is not finite"
# A row of a sparse matrix is dense if it has this many times the square root of the size in entries, as a border
# does. An early pivot in it would fill the factors, so it gets a small weight. That costs at most half the digits,
# which one step of iterative refinement recovers.
_DENSE_ROW, _DENSE_WEIGHT = 10, 2.0**-26
# Up to this size, the whole inverse costs less than an estimate of its norm.
_MOST_INVERTED = 80


def _equilibrated(matrix: Matrix, scales: Floats) -> tuple[Matrix, Floats]:
    """Return the equilibrated matrix, and what each row was divided by."""
    if isinstance(matrix, SparseMatrix):
        divisors = largest_terms(matrix, scales)
        return scaled(matrix, 1 / divisors, scales), divisors
    matrix = matrix * scales
    divisors = np.abs(matrix).max(axis=1, initial=0.0)
    matrix /= divisors[:, None]
    return matrix, divisors


class _DenseFactors:
    """LAPACK is called directly, since the checks of `lu_factor` take longer than a small system does."""

    def __init__(self, matrix: Floats) -> None:
        from scipy.linalg import lapack

        is_real, self._size = matrix.dtype == float, len(matrix)
        factorise, self._substitute = (lapack.dgetrf, lapack.dgetrs) if is_real else (lapack.zgetrf, lapack.zgetrs)
        self._factors, self._pivots, zero_pivot = factorise(matrix if self._size else np.eye(1))  # it needs a row
        if zero_pivot:
            raise np.linalg.LinAlgError

    def solve(self, right: Any, transposed: bool = False) -> Any:
        return self._substitute(self._factors, self._pivots, right, trans=transposed)[0] if self._size else right

    def determinant_factors(self) -> Floats:
        exchanges = self._pivots != np.arange(len(self._pivots))
        return np.where(exchanges, -1.0, 1.0) * self._factors.diagonal()


class _SparseFactors:
    def __init__(self, matrix: SparseMatrix) -> None:
        from scipy.sparse.linalg import splu

        self._matrix = matrix.augmented()
        counts, weighted = np.diff(self._matrix.indptr), self._matrix.tocsc()
        self._weights = np.where(counts > _DENSE_ROW * math.sqrt(len(counts)), _DENSE_WEIGHT, 1.0)
        weighted.data *= self._weights[weighted.indices]
        try:
            self._factors = splu(weighted)
        except RuntimeError as error:  # how SciPy reports a singular matrix
            raise np.linalg.LinAlgError(str(error)) from None

    def solve(self, right: Any, transposed: bool = False) -> Any:
        whole = np.zeros(len(self._weights), self._matrix.dtype)
        whole[: len(right)] = right
        if transposed:  # this serves only for estimates, and needs no refinement
            return (self._weights * self._factors.solve(whole, "T"))[: len(right)]
        solution = self._factors.solve(self._weights * whole)
        solution += self._factors.solve(self._weights * (whole - self._matrix @ solution))
        return solution[: len(right)]

    def determinant_factors(self) -> Floats:
        factors = self._factors
        sign = _sign_of(factors.perm_r.tolist()) * _sign_of(factors.perm_c.tolist())
        return np.concatenate([factors.U.diagonal(), 1 / self._weights, [sign]])


def _sign_of(permutation: list[int]) -> int:
    """Return a permutation's sign, by sorting it with exchanges."""
    sign = 1
    for place in range(len(permutation)):
        while (other := permutation[place]) != place:
            permutation[place], permutation[other] = permutation[other], other
            sign = -sign
    return sign


class Factorisation:
    """The LU factors of a real or complex matrix, whose unknowns have these scales. Raises Unsolved if singular."""

    def __init__(self, matrix: Matrix, scales: Floats) -> None:
        matrix, self._divisors = _equilibrated(matrix, scales)
        self._scales = scales
        try:
            self._factors = _SparseFactors(matrix) if isinstance(matrix, SparseMatrix) else _DenseFactors(matrix)
        except np.linalg.LinAlgError:
            raise self._failure(scales) from None

    def _failure(self, right: Any) -> Unsolved:
        return Unsolved(SINGULAR if np.isfinite(self._divisors).all() and np.isfinite(right).all() else _NOT_FINITE)

    def solve(self, right: Any) -> Any:
        """Solve one system. Raises Unsolved unless the solution is finite."""
        solution = self._factors.solve(right / self._divisors)
        if not cmath.isfinite(solution.dot(self._divisors)):
            raise self._failure(right)
        return solution * self._scales

    def slogdet(self) -> tuple[float, float]:
        """Return the determinant's sign and the logarithm of its modulus, with the columns multiplied by the scales."""
        factors = self._factors.determinant_factors()
        sign = -1.0 if np.count_nonzero(factors < 0) % 2 else 1.0
        return sign, float(np.log(np.abs(factors)).sum() + np.log(self._divisors).sum())

    def largest_response(self, noise: Floats, counted: Flags) -> float:
        """Return the most that a counted unknown moves, in its scale, if each equation changes by up to its noise.

        That is a norm of the inverse. For a large matrix it is estimated, as by Hager (1984) and Higham (1988).
        """
        from scipy.sparse.linalg import LinearOperator, onenormest

        noise, solve = noise / self._divisors, self._factors.solve
        if isinstance(self._factors, _DenseFactors) and len(noise) <= _MOST_INVERTED:
            return float(np.abs(solve(np.diag(noise))).sum(axis=1)[counted].max(initial=0.0))
        transposed = LinearOperator(
            (len(noise), len(noise)),
            matvec=lambda vector: noise * solve(counted * vector.ravel(), transposed=True),
            rmatvec=lambda vector: counted * solve(noise * vector.ravel()),
            dtype=float,
        )
        return float(onenormest(transposed, t=1))
