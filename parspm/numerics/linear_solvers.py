"""Dense and sparse direct solvers for the linear systems of Newton's method and of continuation."""

import abc
import math
from typing import Any, TypeAlias

import numpy as np

from parspm.arrays import Floats
from parspm.numerics.failure import Unsolved

#: A NumPy array, or a SciPy sparse array that can be sliced, such as a `csr_array`.
Matrix: TypeAlias = Any
SINGULAR = "the conditions do not single out one state"
# A row of a sparse matrix is dense if it has this many times the square root of the size in entries, as a border
# does. An early pivot in it would fill the factors, so it gets a small weight. That costs at most half the digits,
# which one step of iterative refinement recovers.
_DENSE_ROW, _DENSE_WEIGHT = 10, 2.0**-26


class LinearSolver(abc.ABC):
    """Solves square systems after equilibration, so that the units of unknowns and equations do not matter.

    The columns are multiplied by the unknowns' `scales`, and then each row is divided by its largest entry.
    """

    @abc.abstractmethod
    def bordered(self, matrix: Matrix, row: Floats) -> Matrix:
        """Return the matrix with one more row at the bottom."""

    @abc.abstractmethod
    def equilibrated(self, matrix: Matrix, scales: Floats) -> tuple[Matrix, Floats]:
        """Return the equilibrated matrix, and what each row was divided by."""

    @abc.abstractmethod
    def solve_unscaled(self, matrix: Matrix, right: Floats) -> Floats:
        """Solve a system as it is. Raises LinAlgError if it is singular."""

    @abc.abstractmethod
    def slogdet(self, matrix: Matrix) -> tuple[float, float]:
        """Return the sign of the determinant and the logarithm of its modulus."""

    def solve(self, matrix: Matrix, right: Floats, scales: Floats) -> Floats:
        """Solve a system whose unknowns have these scales. Raises Unsolved unless the solution is finite."""
        matrix, divisors = self.equilibrated(matrix, scales)
        try:
            solution = self.solve_unscaled(matrix, right / divisors)
            if math.isfinite(solution.dot(divisors)):
                return solution * scales
        except np.linalg.LinAlgError:
            pass
        if not (np.isfinite(divisors).all() and np.isfinite(right).all()):
            raise Unsolved("a rate or its derivative is not finite")
        raise Unsolved(SINGULAR)


class DenseSolver(LinearSolver):
    """Solves by LAPACK's LU factorisation."""

    def bordered(self, matrix: Matrix, row: Floats) -> Matrix:
        return np.concatenate((matrix, row[None]))

    def equilibrated(self, matrix: Matrix, scales: Floats) -> tuple[Matrix, Floats]:
        matrix = matrix * scales
        divisors = np.abs(matrix).max(axis=1, initial=0.0)
        return matrix / divisors[:, None], divisors

    def solve_unscaled(self, matrix: Matrix, right: Floats) -> Floats:
        return np.asarray(np.linalg.solve(matrix, right), float)

    def slogdet(self, matrix: Matrix) -> tuple[float, float]:
        sign, logarithm = np.linalg.slogdet(matrix)
        return float(sign), float(logarithm)


class SparseSolver(LinearSolver):
    """Solves by SuperLU. SciPy is imported on first use, since that takes longer than a small dense problem does."""

    def bordered(self, matrix: Matrix, row: Floats) -> Matrix:
        from scipy.sparse import csr_array, vstack

        return vstack([csr_array(matrix), csr_array(row[None])])

    def equilibrated(self, matrix: Matrix, scales: Floats) -> tuple[Matrix, Floats]:
        from scipy.sparse import csr_array, diags_array

        matrix = csr_array(matrix) @ diags_array(scales)
        divisors = abs(matrix).max(axis=1).toarray().ravel()
        return diags_array(1 / divisors) @ matrix, divisors

    def _factors(self, matrix: Matrix) -> tuple[Any, Floats]:
        """Factorise the matrix with a weight on each row, and return the factors and the weights."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        is_dense = np.diff(matrix.tocsr().indptr) > _DENSE_ROW * math.sqrt(matrix.shape[0])
        weights = np.where(is_dense, _DENSE_WEIGHT, 1.0)
        try:
            return splu((diags_array(weights) @ matrix).tocsc()), weights
        except RuntimeError as error:  # how SciPy reports a singular matrix
            raise np.linalg.LinAlgError(str(error)) from None

    def solve_unscaled(self, matrix: Matrix, right: Floats) -> Floats:
        factors, weights = self._factors(matrix)
        solution = factors.solve(weights * right)
        return solution + factors.solve(weights * (right - matrix @ solution))

    def slogdet(self, matrix: Matrix) -> tuple[float, float]:
        try:
            factors, weights = self._factors(matrix)
        except np.linalg.LinAlgError:
            return 0.0, -math.inf
        pivots = factors.U.diagonal()
        sign = np.sign(pivots).prod() * _sign_of(factors.perm_r.tolist()) * _sign_of(factors.perm_c.tolist())
        return float(sign), float(np.log(np.abs(pivots)).sum() - np.log(weights).sum())


DENSE, SPARSE = DenseSolver(), SparseSolver()


def _sign_of(permutation: list[int]) -> int:
    """Return a permutation's sign, by sorting it with exchanges."""
    sign = 1
    for place in range(len(permutation)):
        while (other := permutation[place]) != place:
            permutation[place], permutation[other] = permutation[other], other
            sign = -sign
    return sign
