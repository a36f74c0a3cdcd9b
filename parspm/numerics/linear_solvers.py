"""Direct solvers for the linear systems of Newton's method and of continuation: LAPACK's if dense, or else SuperLU.

Systems are equilibrated, so that the units of unknowns and equations do not matter. The columns are multiplied by the
unknowns' scales, and then each row is divided by its largest entry.
"""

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


def equilibrated(matrix: Matrix, scales: Floats) -> tuple[Matrix, Floats]:
    """Return the equilibrated matrix, and what each row was divided by."""
    if isinstance(matrix, SparseMatrix):
        divisors = largest_terms(matrix, scales)
        return scaled(matrix, 1 / divisors, scales), divisors
    matrix = matrix * scales
    divisors = np.abs(matrix).max(axis=1, initial=0.0)
    matrix /= divisors[:, None]
    return matrix, divisors


class _DenseFactors:
    def __init__(self, matrix: Floats) -> None:
        from scipy.linalg import get_lapack_funcs

        factorise, self._substitute = get_lapack_funcs(("getrf", "getrs"), (matrix,))
        self._factors, self._pivots, zero_pivot = factorise(matrix)
        if zero_pivot:
            raise np.linalg.LinAlgError

    def solve(self, right: Any, transposed: bool = False) -> Any:
        return self._substitute(self._factors, self._pivots, right, trans=transposed)[0]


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
        whole = np.zeros(len(self._weights), right.dtype)
        whole[: len(right)] = right
        if transposed:  # this serves only for estimates, and needs no refinement
            return (self._weights * self._factors.solve(whole, "T"))[: len(right)]
        solution = self._factors.solve(self._weights * whole)
        solution += self._factors.solve(self._weights * (whole - self._matrix @ solution))
        return solution[: len(right)]

    def slogdet(self) -> tuple[float, float]:
        factors = self._factors
        pivots = factors.U.diagonal()
        sign = np.sign(pivots).prod() * _sign_of(factors.perm_r.tolist()) * _sign_of(factors.perm_c.tolist())
        return float(sign), float(np.log(np.abs(pivots)).sum() - np.log(self._weights).sum())


def _sign_of(permutation: list[int]) -> int:
    """Return a permutation's sign, by sorting it with exchanges."""
    sign = 1
    for place in range(len(permutation)):
        while (other := permutation[place]) != place:
            permutation[place], permutation[other] = permutation[other], other
            sign = -sign
    return sign


class Factorisation:
    """The LU factors of a real or complex matrix, for several systems. Raises Unsolved if it is singular."""

    def __init__(self, matrix: Matrix, scales: Floats) -> None:
        matrix, self._divisors = equilibrated(matrix, scales)
        self._scales = scales
        if not np.isfinite(self._divisors).all():
            raise Unsolved(_NOT_FINITE)
        try:
            self._factors = _SparseFactors(matrix) if isinstance(matrix, SparseMatrix) else _DenseFactors(matrix)
        except np.linalg.LinAlgError:
            raise Unsolved(SINGULAR) from None

    def solve(self, right: Any) -> Any:
        return self._factors.solve(right / self._divisors) * self._scales

    def solve_transposed(self, right: Any) -> Any:
        return self._factors.solve(right * self._scales, transposed=True) / self._divisors


def solve(matrix: Matrix, right: Floats, scales: Floats) -> Floats:
    """Solve one system whose unknowns have these scales. Raises Unsolved unless the solution is finite."""
    matrix, divisors = equilibrated(matrix, scales)
    try:
        if isinstance(matrix, SparseMatrix):
            solution = _SparseFactors(matrix).solve(right / divisors)
        else:
            solution = np.linalg.solve(matrix, right / divisors)
        if math.isfinite(solution.dot(divisors)):
            return np.asarray(solution * scales)
    except np.linalg.LinAlgError:
        pass
    raise Unsolved(SINGULAR if np.isfinite(divisors).all() and np.isfinite(right).all() else _NOT_FINITE)


def slogdet(matrix: Matrix, scales: Floats) -> tuple[float, float]:
    """Return the determinant's sign and the logarithm of its modulus, after the columns are multiplied by `scales`."""
    matrix, divisors = equilibrated(matrix, scales)
    try:
        is_sparse = isinstance(matrix, SparseMatrix)
        sign, logarithm = _SparseFactors(matrix).slogdet() if is_sparse else np.linalg.slogdet(matrix)
    except np.linalg.LinAlgError:
        return 0.0, -math.inf
    return float(sign), float(logarithm + np.log(divisors).sum())


def largest_response(matrix: Matrix, counted: Flags) -> float:
    """Return the most that a counted unknown moves if each equation is changed by up to 1.

    That is a norm of the inverse. For a sparse matrix it is estimated, as by Hager (1984) and Higham (1988).
    """
    if isinstance(matrix, SparseMatrix):
        from scipy.sparse.linalg import LinearOperator, onenormest

        factors = Factorisation(matrix, np.ones(len(counted)))
        transposed = LinearOperator(
            matrix.shape,
            matvec=lambda vector: factors.solve_transposed(counted * vector.ravel()),
            rmatvec=lambda vector: counted * factors.solve(vector.ravel()),
            dtype=float,
        )
        return float(onenormest(transposed, t=1))
    try:
        return float(np.abs(np.linalg.inv(matrix)).sum(axis=1)[counted].max(initial=0.0))
    except np.linalg.LinAlgError:
        raise Unsolved(SINGULAR) from None
