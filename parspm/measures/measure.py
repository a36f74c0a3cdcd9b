"""A measure is a population as weighted particles."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures.readout import Readout, read_out

_LIKE_INFINITY = 50  # a domain this many times the largest position was chosen to be out of reach


@dataclass(frozen=True, eq=False, init=False)
class Measure:
    """This is the measure μ = Σ masses[i] δ(positions[i]) on `domain`.

    `atomic` says that every particle is a true atom, such as a cohort given by the user, and not a
    sample of a density. Otherwise `atoms` may mark those particles that are known to be.

    Inside parspm, particles with several states have the positions and the domain along each further axis in `others`.
    Particles that were made from the cells of a density may keep it as `source`.
    """

    positions: Floats
    masses: Floats
    domain: tuple[float, float]
    atomic: bool
    atoms: NDArray[np.bool_] | None
    others: tuple[tuple[Floats, tuple[float, float]], ...] = ()
    source: Readout | None = None

    def __init__(
        self,
        positions: ArrayLike,
        masses: ArrayLike,
        domain: tuple[float, float] = (-math.inf, math.inf),
        atomic: bool = False,
        atoms: ArrayLike | None = None,
    ) -> None:
        x, m = np.ascontiguousarray(positions, np.float64), np.ascontiguousarray(masses, np.float64)
        if x.ndim != 1 or x.shape != m.shape:
            raise InputError(f"positions and masses must be flat and of one length, not {x.shape} and {m.shape}")
        if not (np.isfinite(x).all() and np.isfinite(m).all() and (m >= 0).all()):
            raise InputError("positions must be finite, and masses finite and not negative")
        marks = None if atoms is None else np.asarray(atoms, bool)
        if marks is not None and marks.shape != x.shape:
            raise InputError(f"atoms must have one flag for each particle, not the shape {marks.shape}")
        ends = float(domain[0]), float(domain[1])
        self.__dict__.update(positions=x, masses=m, domain=ends, atomic=atomic, atoms=marks)

    @classmethod
    def trusted(
        cls,
        positions: Floats,
        masses: Floats,
        domain: tuple[float, float],
        atomic: bool,
        atoms: NDArray[np.bool_] | None = None,
        others: tuple[tuple[Floats, tuple[float, float]], ...] = (),
        source: Readout | None = None,
    ) -> "Measure":
        """Make a measure from arrays that are known to be valid, without the cost of checking them."""
        measure = object.__new__(cls)
        measure.__dict__.update(
            positions=positions, masses=masses, domain=domain, atomic=atomic, atoms=atoms, others=others, source=source
        )
        return measure

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def coordinates(self) -> tuple[Floats, ...]:
        return self.positions, *(positions for positions, _ in self.others)

    @property
    def domains(self) -> tuple[tuple[float, float], ...]:
        return self.domain, *(domain for _, domain in self.others)

    def along(self, axis: int) -> "Measure":
        """Return the marginal along one axis, sorted."""
        return Measure(self.coordinates[axis], self.masses, self.domains[axis], self.atomic, self.atoms).sorted()

    @property
    def mass(self) -> float:
        return float(self.masses.sum())

    @property
    def mean(self) -> float:
        return self._average(self.positions)

    @property
    def variance(self) -> float:
        return self._average((self.positions - self.mean) ** 2)

    @property
    def known_atoms(self) -> NDArray[np.bool_]:
        return np.full(len(self), self.atomic) if self.atomic or self.atoms is None else self.atoms

    @property
    def fills_domain(self) -> bool:
        """Tell whether the domain is bounded, and not so far beyond all positions that it only stands for infinity."""
        return self.domain[1] - self.domain[0] <= _LIKE_INFINITY * float(np.abs(self.positions).max(initial=0.0))

    def _average(self, values: Floats) -> float:
        return float((values * self.masses).sum()) / self.mass if self.mass else math.nan

    def sorted(self) -> "Measure":
        """Return the particles by rising position, on the first axis alone: `others` and `source` are dropped."""
        order = np.argsort(self.positions, kind="stable")
        atoms = None if self.atoms is None else self.atoms[order]
        return Measure(self.positions[order], self.masses[order], self.domain, self.atomic, atoms)

    def density(self) -> Readout:
        """Read the particles as a piecewise constant density, to second order. True atoms stay atoms."""
        return read_out(self.positions, self.masses, self.domain, self.known_atoms)

    def count(self, low: float = -math.inf, high: float = math.inf) -> float:
        """Return the mass in [low, high), as `density` spreads it. The domain's upper end is included."""
        return self.integrate(np.ones_like, low, high)

    def integrate(self, weight: Callable[[Floats], ArrayLike], low: float = -math.inf, high: float = math.inf) -> float:
        """Return ∫ weight dμ over [low, high), as `density` spreads it. The domain's upper end is included."""
        return self.density().integrate(weight, low, high)
