"""What all balances share whose amounts are masses at nodes, and so depend on a mesh that can be refined."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.discretisations.balance import Balance, Part, eliminated
from parspm.discretisations.inputs import initial_samples, initial_scalars
from parspm.numerics.spectra import Spectrum, matrix_spectrum


class Meshed(Balance):
    """The pieces that can be refined are a mesh's panels, or the axes of a product of meshes."""

    undershoot = 0.2
    #: No mesh is refined beyond this `size`.
    most_nodes: int
    #: Above this roughness, a state's error is not worth estimating.
    too_rough: float

    @property
    @abc.abstractmethod
    def twin(self) -> "Meshed":
        """The finer one that gives a state its error."""

    @abc.abstractmethod
    def moved(self, point: Floats, other: Any) -> Floats:
        """The same state for another balance of this kind."""

    @abc.abstractmethod
    def volumes(self, index: int) -> Floats:
        """What each node of a species stands for."""

    @abc.abstractmethod
    def held_jacobian(self, point: Floats) -> Floats:
        """That of the species' rows, as if no rate responded to the population."""

    @abc.abstractmethod
    def roughness(self, points: Sequence[Floats]) -> list[Floats]:
        """For each piece of each species, the most among some states."""

    @abc.abstractmethod
    def is_unseen(self, index: int) -> Flags:
        """The pieces whose roughness need not matter."""

    @abc.abstractmethod
    def refined(self, chosen: Sequence[Flags], parts: int = 1) -> "Meshed":
        """In the chosen pieces, and with `parts` times the points for a kernel."""

    def finer(self, point: Floats) -> tuple[Balance, Floats]:
        return self.twin, self.moved(point, self.twin)

    def hint(self, value: float, factor: float) -> Floats:
        known, point = self.inputs.at(value, self.parameters), np.zeros(self.size)
        scalars = initial_scalars(self.equation, known, factor)
        point[: len(self.inputs.unknown)], point[-1] = [scalars[name] for name in self.inputs.unknown], value
        for index, (_, m) in enumerate(initial_samples(self.equation, known)):
            point[self.members[index]] = factor * m.sum() * self.volumes(index) / self.volumes(index).sum()
        return point

    def own_spectrum(self, point: Floats, part: Part) -> Spectrum:
        rows = self.rows(part)
        places = np.append(rows, self.integrals(part))
        block = self.conditions(point).jacobian[np.ix_(places, places)]
        return matrix_spectrum(eliminated(block, np.arange(len(places)) < len(rows)))

    def spectra(self, point: Floats, part: Part) -> tuple[Spectrum, Spectrum]:
        """On a rougher mesh, and on a finer one."""
        return self.own_spectrum(point, part), self.twin.own_spectrum(self.moved(point, self.twin), part)

    def _both(self, point: Floats, part: Part) -> tuple[Spectrum, Spectrum]:
        """The difference is in the second's error."""
        rough, fine = self.spectra(point, part)
        if not fine.roots:
            return rough, fine
        error = 2 * abs(fine.leading.real - rough.leading.real) + 1e-8 * abs(fine.leading) + fine.error
        is_neutral = abs(fine.leading.real) <= error
        return rough, dataclasses.replace(fine, ceiling=fine.leading.real + error, is_neutral=is_neutral)

    def spectrum(self, point: Floats, part: Part, near: Sequence[complex]) -> Spectrum:
        rough, fine = self._both(point, part)
        if fine.is_neutral:
            return dataclasses.replace(fine, unstable=0)
        return dataclasses.replace(fine, is_counted=rough.unstable == fine.unstable)

    def growth_when_rare(self, point: Floats, part: Part) -> Spectrum:
        fine = self._both(point, part)[1]
        return Spectrum.of([complex(fine.leading.real)], fine.error)

    def root_near(self, point: Floats, part: Part, guess: complex) -> complex:
        return min(self.own_spectrum(point, part).roots, key=lambda root: abs(root - guess))

    def is_viable(self, point: Floats, part: Part) -> bool:
        """With its rates held, a true state is the profile that grows fastest. Others have negative parts."""
        own = self.rows(frozenset(member for member in part if isinstance(member, int)))
        held = matrix_spectrum(self.held_jacobian(point)[np.ix_(own, own)])
        return not held.leading.real > 1e4 * held.error
