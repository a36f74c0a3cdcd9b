"""One task's meshes: the first ones, their cut-offs, and how they move with the followed parameter."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.galerkin.cutoffs import next_cut
from parspm.discretisations.galerkin.mesh import Grid, Mesh
from parspm.discretisations.galerkin.meshing import Skeleton, first_extents, formulas_along, resolved, skeleton
from parspm.discretisations.galerkin.rates import GalerkinModel
from parspm.model.expression import ZERO
from parspm.numerics.failure import Unsolved

# No mesh is widened beyond this multiple of its first width, at which its first panels are close to rounding.
_WIDEST = 1e8
# Where jumps coincide, the missing edges come from a value of the parameter this share of the way to the usual one.
_NUDGES = 0.0, 1e-7, 1e-3, 1e-2, 0.1, 1.0


def _counts(meshes: Skeleton) -> list[int]:
    return [count for own in meshes for mesh in own for count in (len(mesh.edges), len(mesh.stops))]


def _snapped(mesh: Mesh, true: Mesh) -> Mesh:
    """Move the nearest edge of a mesh to each edge of the `true` one."""
    edges = mesh.edges.copy()
    edges[np.abs(edges[:, None] - true.edges).argmin(axis=0)] = true.edges
    if not np.isin(true.edges, edges).all() or (edges[[0, -1]] != true.edges[[0, -1]]).any():
        raise Unsolved("jumps of the density appear or vanish as the parameter changes; a narrower range may do")
    return dataclasses.replace(true, edges=edges)


class Mesher:
    """`values` are a few of those that the followed parameter will take. `poll` may raise to stop long work.

    All grids are those of one usual value. At another value, each is stretched between the places where the density
    may jump, so that these stay edges. The masses at the nodes then change smoothly with the parameter.
    """

    def __init__(
        self,
        model: GalerkinModel,
        parameters: Mapping[str, float],
        values: Sequence[float],
        poll: Callable[[], None] = lambda: None,
    ) -> None:
        self.model, self.parameters, self.poll, self._range = model, parameters, poll, (min(values), max(values))
        self._samples = [model.inputs.at(value, parameters) for value in values]
        self._extents = first_extents(model, self._samples)
        self._skeleton_at = functools.lru_cache(maxsize=16)(self._new_skeleton)
        found: dict[float, Skeleton] = {}
        for value in sorted(values, key=lambda value: abs(value - float(np.mean(values)))):
            with contextlib.suppress(Unsolved):  # the model may end with the parameter's range
                found[value] = self._skeleton_at(value)
        #: The value of the followed parameter to which the grids belong.
        self.usual = max(found, key=lambda value: sum(_counts(found[value])), default=values[0])
        edges = {np.concatenate([mesh.edges for own in one for mesh in own]).tobytes() for one in found.values()}
        #: Whether an end, a birth state or a jump moves with the followed parameter.
        self.moves = len(edges) > 1 or len(found) < len(set(values))
        self._values = model.inputs.at(self.usual, parameters)
        self._skeleton = skeleton(model, self._extents, self._values, [self._values] if self.moves else self._samples)

    def _new_skeleton(self, value: float) -> Skeleton:
        values = self.model.inputs.at(value, self.parameters)
        return skeleton(self.model, self._extents, values, [values])

    def first_grids(self) -> list[Grid]:
        """Return a grid for each species. A stop at each cut-off holds all who are beyond it."""
        grids = []
        for index, (species, meshes) in enumerate(zip(self.model.equation.species, self._skeleton, strict=True)):
            own = []
            for axis, (state, mesh) in enumerate(zip(species.states, meshes, strict=True)):
                only_diffuses = state.growth is ZERO and state.diffusion is not ZERO
                stops = np.append(mesh.stops, [] if only_diffuses else mesh.cuts)
                own.append(resolved(self.model, index, axis, dataclasses.replace(mesh, stops=stops), self._values))
            grids.append(Grid(own))
        return grids

    def even_densities(self, grids: Sequence[Grid]) -> list[Floats]:
        """Return for each grid the masses of one individual that is spread evenly, within the first cut-offs."""
        found = []
        for grid, meshes in zip(grids, self._skeleton, strict=True):
            low, high = np.array([mesh.edges[[0, -1]] for mesh in meshes]).T
            weights = grid.weights * ((grid.nodes > low) & (grid.nodes < high)).all(axis=1)
            found.append(weights / weights.sum())
        return found

    def beside(self, value: float, share: float) -> float:
        """Return a value of the followed parameter that is this share of its range away, towards the middle."""
        return value + math.copysign(share * (self._range[1] - self._range[0]), sum(self._range) / 2 - value)

    def first_width(self, index: int, axis: int) -> float:
        return float(np.ptp(self._skeleton[index][axis].edges))

    def can_widen(self, index: int, axis: int, mesh: Mesh) -> bool:
        return bool(np.ptp(mesh.edges) < _WIDEST * self.first_width(index, axis))

    def widened(self, index: int, axis: int, mesh: Mesh, side: int) -> Mesh:
        """Add a panel beyond the cut-off at the lower or the upper end."""
        ends, first = list(mesh.ends), self._skeleton[index][axis]
        origin = first.edges[[0, -1]].mean() if ends[1 - side].is_cut else ends[1 - side].place
        old = ends[side].place
        new = next_cut(origin, old, formulas_along(self.model, index, axis), self._values)
        ends[side] = dataclasses.replace(ends[side], place=new)
        stops = np.where(mesh.stops == old, new, mesh.stops)
        return dataclasses.replace(mesh, edges=np.union1d(mesh.edges, [new]), stops=stops, ends=(ends[0], ends[1]))

    def _matching_skeleton(self, value: float) -> Skeleton:
        """Return the skeleton at a value, with as many edges as the usual one."""
        true = self._skeleton_at(value)
        nudged = (self._skeleton_at(value + share * (self.usual - value)) for share in _NUDGES)
        like = next((one for one in nudged if _counts(one) == _counts(self._skeleton)), self._skeleton)
        found = [[_snapped(*pair) for pair in zip(*own, strict=True)] for own in zip(like, true, strict=True)]
        if _counts(found) != _counts(self._skeleton):
            raise Unsolved("a state at which growth stops appears or vanishes as the parameter changes")
        return found

    def stretched(self, grids: Sequence[Grid], value: float) -> list[Grid]:
        """Return the grids as they are at another value of the followed parameter."""
        parts = zip(grids, self._skeleton, self._matching_skeleton(value), strict=True)
        return [Grid([_stretched(*one) for one in zip(grid.meshes, old, new, strict=True)]) for grid, old, new in parts]


def _stretched(mesh: Mesh, old: Mesh, new: Mesh) -> Mesh:
    """Move a mesh as its skeleton moves. Whatever has been added beyond the first cut-offs stays."""
    is_inside = (mesh.edges >= old.edges[0]) & (mesh.edges <= old.edges[-1])
    edges = np.where(is_inside, np.interp(mesh.edges, old.edges, new.edges), mesh.edges)
    low, high = (own if own.is_cut else moved for own, moved in zip(mesh.ends, new.ends, strict=True))
    return Mesh(edges, np.append(new.stops, mesh.stops[len(old.stops) :]), (low, high), mesh.order)
