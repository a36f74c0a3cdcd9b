"""A density's balance, with its finer grids and its eigenvalues."""

import abc
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.discretisations.balance import Balance, Part
from parspm.discretisations.galerkin.eigenvalues import (
    decisive_roots,
    followed,
    is_settled,
    upper,
    with_error,
    with_tail,
)
from parspm.discretisations.galerkin.equations import GridEquations
from parspm.discretisations.galerkin.mesh import Grid, Mesh
from parspm.discretisations.galerkin.rates import MORTALITY
from parspm.numerics.failure import Unsolved
from parspm.numerics.pencils import Pencil
from parspm.numerics.spectra import Spectrum, matrix_spectrum

# All eigenvalues are listed on a grid of at most this size, since no signal can interrupt LAPACK meanwhile.
# To settle a doubt they are listed on one of up to the second size.
_MOST_LISTED, _MOST_RELISTED = 900, 1500
# A root's shift on the finer grids is found to this share, since twice the shift is its error anyway.
_SHIFT_ERROR = 1e-4
# With frozen rates, a stationary state has growth rate 0. A computed one may show this many rounding errors instead.
_HELD_GROWTH = 1e4
# A death rate below this share of the largest is rounding, and so is a tail below this share.
_ROUNDING = 1e-13


class Meshed(GridEquations):
    """A subclass says how grids are refined. A species' pieces are the panels of all its axes, one after another."""

    #: No grid is refined beyond this `size` if its Jacobian is dense, nor beyond the second if that is sparse.
    most_nodes: tuple[int, int]
    #: Above this roughness, a state's error is not worth estimating.
    too_rough: float
    #: A round of refinement takes the pieces that are within this factor of the roughest.
    roughness_range: float

    @property
    @abc.abstractmethod
    def finer_balance(self) -> "Meshed":
        """The finer balance that gives a state its error."""

    @abc.abstractmethod
    def refined(self, chosen: Sequence[Flags], parts: int = 1) -> "Meshed":
        """Refine the chosen pieces, and a kernel's quadrature by the factor `parts` unless it follows the degree."""

    def roughness(self, point: Floats) -> list[Floats]:
        """Estimate the error in each piece of each species."""
        parts, axes = zip(self.grids, self.masses(point), strict=True), range(self.equation.axes)
        return [np.concatenate([grid.roughness(masses, axis) for axis in axes]) for grid, masses in parts]

    def is_unseen(self, index: int) -> Flags:
        """Mark the pieces of a species whose roughness need not matter."""
        return np.full(sum(len(mesh.widths) for mesh in self.grids[index].meshes), False)

    def _with_meshes(self, change: Callable[[int, int, Mesh], Mesh], parts: int = 1) -> Self:
        """Change each mesh, given its species and its axis, and refine a kernel's quadrature by the factor `parts`."""
        rows = enumerate(grid.meshes for grid in self.grids)
        grids = [Grid([change(index, axis, mesh) for axis, mesh in enumerate(meshes)]) for index, meshes in rows]
        return type(self)(self.mesher, grids, parts * self.kernel_refinement)

    def with_orders(self, factor: float, rounded: Callable[[float], int] = round) -> Self:
        """Return the balance with `factor` times as many nodes in each panel along each axis."""
        return self._with_meshes(
            lambda _, __, mesh: dataclasses.replace(mesh, order=max(rounded(factor * mesh.order), 2))
        )

    def widened(self, chosen: Flags | None = None) -> Self:
        """Move all cut-offs outwards, or those chosen as in `tails` that can move on. Returns self if none does."""

        def changed(index: int, axis: int, mesh: Mesh) -> Mesh:
            for side, end in enumerate(mesh.ends):
                if end.is_cut and (
                    chosen is None or (chosen[index, axis, side] and self.mesher.can_widen(index, axis, mesh))
                ):
                    mesh = self.mesher.widened(index, axis, mesh, side)
            return mesh

        wider = self._with_meshes(changed)
        return wider if wider.size > self.size else self

    def finer(self, point: Floats) -> tuple[Balance, Floats]:
        return self.finer_balance, self.moved(point, self.finer_balance)

    def occupancy(self, point: Floats, part: Part) -> Floats:
        """Return where the descendants of a few evenly spread members of a part spend their time, as a point.

        If they increase, later times are discounted at twice their rate. It shows what mesh an absent part needs.
        """
        rows, source, profile = self.rows(part), np.zeros(self.size), np.zeros(self.size)
        source[np.concatenate(self.members)] = np.concatenate(self.mesher.even_densities(self.grids))
        discount = 2 * max(self._all_roots(point, self._listing, part).leading.real, 0.0)
        profile[rows] = self.pencil(point, part).resolvent(discount)(source[rows])
        return profile

    @functools.cached_property
    def _listing(self) -> "Meshed":
        """The balance on which all eigenvalues are listed: this one, or one of lower order if this is too large."""
        if self.size <= _MOST_LISTED:
            return self
        return self.with_orders((_MOST_LISTED / self.size) ** (1 / self.equation.axes), math.floor)

    @functools.cached_property
    def _spectra(self) -> dict[tuple[bytes, Part, int], Spectrum]:
        return {}

    def is_viable(self, point: Floats, part: Part) -> bool:
        """With rates frozen, only the fastest-growing profile is positive, so none may outgrow a true state."""
        held = matrix_spectrum(self._listing.held_pencil(self.moved(point, self._listing), part).dense())
        if held.roots and self._listing is not self:
            held = followed(held, [held.leading], self.held_pencil(point, part))[0]
        return not held.leading.real > _HELD_GROWTH * held.error

    def _all_roots(self, point: Floats, other: "Meshed", part: Part, zeros: int = 0) -> Spectrum:
        """List all the part's eigenvalues on the other's grids, where the state at this balance's point is moved."""
        point = self.moved(point, other)
        if (key := (point.tobytes(), part, zeros)) not in other._spectra:
            matrix = other.pencil(point, part).dense() if part else np.empty((0, 0))
            other._spectra[key] = matrix_spectrum(matrix, zeros=zeros)
        return other._spectra[key]

    def leading_mode(self, point: Floats, part: Part, pencil: Pencil) -> tuple[complex, Floats]:
        root, vector = pencil.nearest(self._all_roots(point, self._listing, part).leading)
        if any(species.thresholds for species in self.equation.species):
            mode = np.append(np.zeros(self.size - 1), point[-1])
            mode[self.rows(part)] = np.abs(vector)
            self._terms_at(point).require_short_of_thresholds(self._rates(point), mode)
        return root, vector

    def _tail_growth(self, point: Floats, part: Part) -> float:
        """Return the growth rate of a part's members beyond the cut-offs, by themselves."""
        at_cuts = np.concatenate([own[grid.is_at_cut] for own, grid in zip(self.members, self.grids, strict=True)])
        if not len(rows := np.intersect1d(at_cuts, self.rows(part))):
            return -math.inf
        return matrix_spectrum(np.asarray(self.conditions(point).jacobian[rows[:, None], rows])).leading.real

    def _judged(self, point: Floats, part: Part, zeros: int, choose: Callable[[Spectrum], list[complex]]) -> Spectrum:
        """Return the checked spectrum, in which the tail's growth rate leads if no root decays more slowly."""
        rough, found = self._tail_growth(point, part), self._checked(point, part, zeros, choose)
        if math.isinf(rough):
            return found
        return with_tail(found, rough, self.finer_balance._tail_growth(self.moved(point, self.finer_balance), part))

    def _checked(self, point: Floats, part: Part, zeros: int, choose: Callable[[Spectrum], list[complex]]) -> Spectrum:
        """Follow the chosen roots to the finer grids. If they do not settle, all are listed there too."""
        listed, finer = self._all_roots(point, self._listing, part, zeros), self.finer_balance
        if not listed.roots:
            return listed
        rough, roots = listed, choose(listed)
        found: Spectrum | None = None
        with contextlib.suppress(Unsolved):
            before = roots
            if self._listing is not self:
                rough, before = followed(listed, roots, self.pencil(point, part))
            fine, after = followed(rough, before, finer.pencil(self.moved(point, finer), part), _SHIFT_ERROR)
            found = with_error(rough, fine)
            if is_settled(roots, after) and listed.unstable == fine.unstable:
                return found
        if finer.size <= _MOST_RELISTED:
            return with_error(self._all_roots(point, self, part, zeros), self._all_roots(point, finer, part, zeros))
        if not found:
            raise Unsolved("the eigenvalues could not be followed to a finer mesh")
        return dataclasses.replace(found, is_counted=False)

    def spectrum(self, point: Floats, part: Part, near: Sequence[complex], zeros: int = 0) -> Spectrum:
        found = self._judged(point, part, zeros, decisive_roots)
        self.finer_balance.keep(self.moved(point, self.finer_balance))  # the state's error is found from there next
        return found

    def root_near(self, point: Floats, part: Part, guess: complex) -> complex:
        return upper(self.pencil(point, part).nearest(guess)[0])

    def growth_when_rare(self, point: Floats, part: Part) -> Spectrum:
        found = self._judged(point, part, 0, lambda listed: [listed.leading])
        if (at_edge := self._fittest_edge(point, part)[0]) > found.leading.real:
            return Spectrum.of([complex(at_edge)], found.error)
        leading = complex(found.leading.real)
        return dataclasses.replace(found, roots=(leading,), leading=leading, unstable=min(found.unstable, 1))

    def _fittest_edge(self, point: Floats, part: Part) -> tuple[float, float]:
        """Return the highest growth rate of an atom at an edge, where no node could hold it, and that edge.

        Only a species that neither grows nor diffuses can have such an atom.
        """
        found = [(-math.inf, math.nan)]
        for index, species in enumerate(self.equation.species):
            if index in part and self.equation.axes == 1 and not (species.moves or species.diffuses):
                edges = self.grids_at(point)[index].meshes[0].edges
                gains = -self._rates_at(index, point, edges[:, None])[MORTALITY].values
                gains, edges = gains[np.isfinite(gains)], edges[np.isfinite(gains)]
                gains[np.abs(gains) < _ROUNDING * np.abs(gains).max(initial=0.0)] = 0.0
                found += zip(gains.tolist(), edges.tolist(), strict=True)
        return max(found)

    def defect(self, point: Floats, part: Part) -> float:
        tail = float(self.tails(point).max())
        return max(self._fittest_edge(point, part)[0], tail if tail > _ROUNDING else 0.0)

    def obstacle(self, point: Floats, part: Part) -> str:
        gain, x = self._fittest_edge(point, part)
        if gain > 0 and gain > self._all_roots(point, self._listing, part).leading.real:
            return f"the population may gather at the one trait x = {x + 0.0:.6g}, where its density would be infinite"
        return ""
