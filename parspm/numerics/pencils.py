"""The eigenvalues of a matrix pencil: linear dynamics in which algebraic equations tie some unknowns to the others."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.numerics.failure import Unsolved
from parspm.numerics.linear_solvers import Factorisation
from parspm.numerics.matrices import Matrix, largest_terms, plus_diagonal

# Up to this size, all eigenvalues cost less than one by iteration. Up to the second, they serve if that fails.
_SMALL, _LARGE = 24, 900
# A guess may be an exact eigenvalue, so the shift lies to its right, by this share of it or of a usual rate.
_OFFSET = 1e-11
# So many inverse iterations suffice for a good guess. Within a cluster, Arnoldi's method has so many restarts.
_ITERATIONS, _RESTARTS = 3, 30


def eliminated(matrix: Floats, kept: Flags) -> Floats:
    """Return the Schur complement: the block of the kept unknowns, when the others follow them at once."""
    rest = ~kept
    own, others = matrix[kept], matrix[rest]
    try:
        through = np.linalg.solve(others[:, rest], others[:, kept])
    except np.linalg.LinAlgError:
        raise Unsolved("the integrals do not determine one another") from None
    return own[:, kept] - own[:, rest] @ through


@dataclass(frozen=True, eq=False)
class Pencil:
    """The first `count` rows of the matrix give the rates of change of as many unknowns. The other rows must vanish.

    `sizes` are the magnitudes of those unknowns, or 0 where they are not known.
    """

    matrix: Matrix
    count: int
    sizes: Floats

    def dense(self) -> Floats:
        """Return the matrix of the dynamics, with the other unknowns eliminated."""
        matrix, count = np.asarray(self.matrix), self.count
        if not np.isfinite(matrix).all():
            raise Unsolved("a rate has no derivative at this state")
        return matrix if count == len(matrix) else eliminated(matrix, np.arange(len(matrix)) < count)

    @property
    def rates(self) -> Floats:
        """The moduli on the diagonal of the dynamics, before any unknown is eliminated."""
        diagonal = (self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.base).diagonal()
        return np.asarray(np.abs(diagonal[: self.count]))

    def completed(self, vector: Floats) -> Floats:
        """Append the values that the other unknowns take for these values of the first."""
        if (count := self.count) == self.matrix.shape[0]:
            return vector
        others = np.asarray(self.matrix[count:, :])
        return np.append(vector, np.linalg.solve(-others[:, count:], others[:, :count] @ vector))

    @functools.cached_property
    def _scales(self) -> Floats:
        scales = np.zeros(self.matrix.shape[0])
        scales[: self.count] = np.where(self.sizes > 0, self.sizes, self.sizes.max() or 1.0)
        scales[self.count :] = largest_terms(self.matrix, scales)[self.count :]
        return np.where(scales > 0, scales, 1.0)

    def resolvent(self, shift: complex) -> Callable[[Any], Any]:
        """Return the inverse of the shift less the dynamics, as a function. Raises Unsolved at an eigenvalue."""
        count, scales = self.count, self._scales
        factors = Factorisation(plus_diagonal(self.matrix, -shift * (np.arange(len(scales)) < count)), scales)
        others = np.zeros(len(scales) - count)
        return lambda source: factors.solve(np.concatenate((-source, others)))[:count]

    def nearest(self, guess: complex, tolerance: float = 1e-10) -> tuple[complex, Any]:
        """Return the eigenvalue nearest to a guess, with its eigenvector, by inverse or Arnoldi iteration.

        Its error is about `tolerance` times its distance from the guess.
        """
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        if self.count <= _SMALL:
            return self._nearest_of_all(guess)
        offset = _OFFSET * (max(abs(guess), float(np.median(self.rates))) or 1.0)
        shift = (guess if guess.imag else guess.real) + offset
        count, units, resolvent = self.count, self._scales[: self.count], self.resolvent(shift)

        def inverse(vector: Any) -> Any:
            return resolvent(units * vector) / units

        image = inverse(2 + np.cos(np.arange(count) ** 2))  # positive, and without symmetry
        for _ in range(_ITERATIONS):
            image = inverse(vector := image / np.linalg.norm(image))
            quotient = np.vdot(vector, image)
            if np.linalg.norm(image - quotient * vector) < tolerance * abs(quotient):
                return complex(shift - 1 / quotient), units * image / quotient
        with contextlib.suppress(ArpackError):
            operator = LinearOperator((count, count), inverse, dtype=type(shift))
            roots, vectors = eigs(operator, 1, v0=vector, maxiter=_RESTARTS, tol=tolerance)
            return complex(shift - 1 / roots[0]), units * vectors[:, 0]
        if self.count > _LARGE:
            raise Unsolved("an eigenvalue could not be told from its neighbours")
        return self._nearest_of_all(guess)

    def _nearest_of_all(self, guess: complex) -> tuple[complex, Any]:
        roots, vectors = np.linalg.eig(self.dense())
        best = np.abs(roots - guess).argmin()
        return complex(roots[best]), vectors[:, best]
