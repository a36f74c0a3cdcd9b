"""The contract for nonlinear equations that depend on parameters.

A point is one vector: the unknowns, of which there are as many as equations, and then the values of the parameters.
Newton's method takes any number of parameters. Continuation takes one, and `Restriction` holds the others fixed.
"""

import abc
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.numerics.matrices import Matrix, largest_terms
from parspm.numerics.spectra import Spectrum, matrix_spectrum

# An unknown near zero is measured against this share of the change that would rival an equation's largest term.
_NOTICEABLE = 1e-3
# Dividing by a smaller slope could overflow.
_LEAST_SLOPE = 1e-200


@dataclass(frozen=True, eq=False)
class Linearised:
    """A problem's residual at one point, with its Jacobian, which has a column for each entry of the point."""

    residual: Floats
    jacobian: Matrix
    #: The magnitude against which each unknown's changes and errors are measured.
    sizes: Floats
    #: The size of any terms that cancel in each residual, and so add rounding without showing in the Jacobian.
    gross: Floats | float = 0.0
    #: Whatever it was computed from that is worth keeping alive for as long as it is.
    source: object = None

    def sized_to_cross_zero(self, unknowns: Sequence[int]) -> "Linearised":
        """Give these unknowns sizes that stay positive where they change sign."""
        if not unknowns:
            return self
        scales = np.zeros(self.jacobian.shape[1])
        sizes, columns = scales[: len(self.sizes)], np.abs(np.asarray(self.jacobian[:, unknowns]))
        sizes[:] = self.sizes
        for k, slopes in zip(unknowns, columns.T, strict=True):
            terms = np.maximum(largest_terms(self.jacobian, scales), self.gross)
            rows = zip(terms.tolist(), slopes.tolist(), strict=True)
            changes = [term / slope for term, slope in rows if slope > _LEAST_SLOPE and term > 0]
            sizes[k] = max(sizes[k], _NOTICEABLE * min(changes, default=0.0))
        return Linearised(self.residual, self.jacobian, sizes, self.gross, self.source)


class Problem(abc.ABC):
    """Equations F(u, p) = 0. Every method may raise Unsolved at a point where it cannot be evaluated."""

    @abc.abstractmethod
    def linearise(self, point: Floats) -> Linearised:
        """Evaluate the residual and its Jacobian."""

    def constraints(self, point: Floats) -> Floats:
        """Evaluate the linear functions of the unknowns that must stay positive. By default there are none."""
        return np.empty(0)

    def magnitudes(self, point: Floats, sizes: Floats) -> Floats:
        """Return the magnitudes with which the unknowns enter the residual's terms. By default those are the sizes."""
        return sizes

    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        """Judge a solution's stability. `near` are the roots of a solution close by, which may serve as guesses.

        By default the dynamics are du/dt = F(u, p), and all eigenvalues are computed from a dense matrix.
        """
        linear = self.linearise(point)
        return matrix_spectrum(np.asarray(linear.jacobian[:, : len(linear.residual)]))

    def root_near(self, point: Floats, guess: complex) -> complex:
        """Find the one eigenvalue that is nearest to a guess."""
        return self.spectrum(point).nearest(guess)


class Restriction(Problem):
    """A problem with one free parameter, and the others held at their `values`. `free` is an index into those."""

    def __init__(self, whole: Problem, values: Sequence[float], free: int) -> None:
        self.whole, self._values, self._free = whole, np.array(values, float), range(len(values))[free]

    def extended(self, point: Floats) -> Floats:
        """Return the same point with all parameters, as the whole problem takes it."""
        values = self._values.copy()
        values[self._free] = point[-1]
        return np.append(point[:-1], values)

    def linearise(self, point: Floats) -> Linearised:
        linear, count = self.whole.linearise(self.extended(point)), len(point) - 1
        return dataclasses.replace(linear, jacobian=linear.jacobian[:, [*range(count), count + self._free]])

    def constraints(self, point: Floats) -> Floats:
        return self.whole.constraints(self.extended(point))

    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        return self.whole.spectrum(self.extended(point), near)

    def root_near(self, point: Floats, guess: complex) -> complex:
        return self.whole.root_near(self.extended(point), guess)
