"""The eigenvalues of a steady state or the multipliers of a cycle, and which of them are unstable."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.numerics.failure import Unsolved

#: A criterion of stability gives a root's signed distance from the boundary, which is positive if it is unstable.
Criterion = Callable[[complex], float]
# Rounding may move a matrix's eigenvalues by this share of the largest.
_EIGENVALUE_ROUNDING = 1e-12


def real_part(root: complex) -> float:
    """The criterion for a flow, whose stable eigenvalues lie in the left half-plane."""
    return root.real


def modulus_less_one(root: complex) -> float:
    """The criterion for a map, whose stable multipliers lie inside the unit circle."""
    return abs(root) - 1


@dataclass(frozen=True)
class Spectrum:
    """The least stable part of a real operator's spectrum, as measured by the criterion `growth`."""

    #: All eigenvalues whose growth exceeds some level, with one of each conjugate pair.
    roots: tuple[complex, ...]
    #: The number of unstable eigenvalues, in which a pair counts as two.
    unstable: int
    #: The point of the spectrum with the largest growth, or NaN if only `ceiling` is known.
    leading: complex
    #: An upper bound on that growth.
    ceiling: float
    #: Whether the leading growth cannot be told from zero.
    is_neutral: bool = False
    #: Whether all unstable eigenvalues are among `roots`.
    is_listed: bool = True
    #: Whether all of them are counted in `unstable`.
    is_counted: bool = True
    growth: Criterion = real_part

    @property
    def modulus(self) -> float:
        """The modulus of `leading`. For a complex NaN, `abs` would raise if the C library's last call overflowed."""
        return math.hypot(self.leading.real, self.leading.imag)

    @classmethod
    def of(cls, roots: Sequence[complex], error: float, growth: Criterion = real_part) -> "Spectrum":
        """Judge roots, given as one of each conjugate pair, whose growth is known to within `error`."""
        if not roots:
            return cls((), 0, complex(math.nan), -math.inf, growth=growth)
        leading = max(roots, key=growth)
        unstable = sum(2 if root.imag else 1 for root in roots if growth(root) > error)
        is_neutral = abs(growth(leading)) <= error
        return cls(tuple(roots), unstable, leading, growth(leading) + error, is_neutral, growth=growth)

    @property
    def error(self) -> float:
        """The error bar of the leading growth."""
        return self.ceiling - self.growth(self.leading)

    @property
    def unstable_pairs(self) -> list[complex]:
        """One root of each unstable conjugate pair, with the least unstable first."""
        if not self.unstable:
            return []
        return sorted((root for root in self.roots if root.imag and self.growth(root) > 0), key=self.growth)

    def nearest(self, guess: complex) -> complex:
        return min(self.roots, key=lambda root: abs(root - guess))

    def joined(self, others: Sequence["Spectrum"]) -> "Spectrum":
        """Add the other diagonal blocks of a block-triangular operator. Their roots count, but are not listed."""
        blocks = [self, *others]
        top = max(blocks, key=lambda one: one.ceiling if math.isnan(one.leading.real) else self.growth(one.leading))
        unstable, ceiling = sum(one.unstable for one in blocks), max(one.ceiling for one in blocks)
        is_neutral = not unstable and any(one.is_neutral for one in blocks)
        whole = replace(self, unstable=unstable, leading=top.leading, ceiling=ceiling, is_neutral=is_neutral)
        return replace(whole, is_counted=all(one.is_counted for one in blocks))


def eigenvalues(matrix: Floats) -> Any:
    """Return the eigenvalues as complex numbers. A matrix of one entry skips LAPACK, whose overhead would dominate."""
    return (matrix[0] if len(matrix) == 1 else np.linalg.eigvals(matrix)).astype(complex)


def matrix_spectrum(matrix: Floats, growth: Criterion = real_part, zeros: int = 0) -> Spectrum:
    """Return the whole spectrum of a dense matrix, less so many eigenvalues that are known to be zero."""
    if not np.isfinite(matrix).all():
        raise Unsolved("a rate has no derivative at this state")
    roots = eigenvalues(matrix)
    error = _EIGENVALUE_ROUNDING * float(np.abs(roots).max(initial=0.0))
    if zeros:
        roots = np.delete(roots, np.argsort(np.abs(roots))[:zeros])
    return Spectrum.of(roots[roots.imag >= 0].tolist(), error, growth)
