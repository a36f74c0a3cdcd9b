"""Polynomials on the panel [0, 1], held by their values at the nodes of a Gauss–Legendre rule."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from parspm.arrays import Floats


@dataclass(frozen=True, eq=False)
class Rule:
    """A Gauss–Legendre rule. The matrix `coefficients` takes values at its nodes to Legendre coefficients."""

    nodes: Floats
    weights: Floats
    coefficients: Floats

    def __len__(self) -> int:
        return len(self.nodes)

    def values(self, points: Floats) -> Floats:
        """Return the matrix that takes values at the nodes to values at the points."""
        return legendre.legvander(2 * points - 1, len(self) - 1) @ self.coefficients

    def integrals(self, points: Floats) -> Floats:
        """Return the matrix that takes values at the nodes to the integrals from 0 to the points."""
        return legendre.legvander(2 * points - 1, len(self)) @ self.antiderivatives

    @functools.cached_property
    def antiderivatives(self) -> Floats:
        """The matrix that takes values at the nodes to the Legendre coefficients of the integral from 0."""
        return np.asarray(legendre.legint(self.coefficients, lbnd=-1, scl=0.5), float)

    @functools.cached_property
    def ends(self) -> Floats:
        """The matrix that takes values at the nodes to the values at 0 and 1."""
        return self.values(np.array([0.0, 1.0]))

    @functools.cached_property
    def slopes(self) -> Floats:
        """The matrix that takes values at the nodes to the derivatives there."""
        return legendre.legvander(2 * self.nodes - 1, len(self) - 2) @ legendre.legder(self.coefficients, scl=2)


@functools.cache
def gauss_rule(count: int) -> Rule:
    nodes, weights = legendre.leggauss(count)
    coefficients = (np.arange(count)[:, None] + 0.5) * legendre.legvander(nodes, count - 1).T * weights
    return Rule((nodes + 1) / 2, weights / 2, coefficients)
