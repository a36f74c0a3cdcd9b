"""The matrix that takes births at the parents' nodes to masses at the offspring's."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.sparse
from scipy.optimize import elementwise

from parspm.arrays import Floats
from parspm.discretisations.inputs import Inputs
from parspm.equilibria.profiles.ends import require_short_of_thresholds
from parspm.equilibria.profiles.mesh import Mesh
from parspm.model.states import STATE
from parspm.model.terms import Birth, expressions_in
from parspm.numerics.failure import Unsolved
from parspm.solver.setup.offspring import kernel_window

Map = Callable[[Floats], Floats]


def _preimages(image: Map, parents: Mesh, targets: Floats) -> Floats:
    """Return the parents' states at which the image passes any of the targets, by Chandrupatla's method."""

    def excess(x: Floats, target: Floats) -> Floats:
        """It is never 0, so that where the image stays at a target, the end of that stretch is found."""
        difference = image(x) - target
        return np.where(difference > 0, difference, np.fmin(difference, -np.finfo(float).tiny))

    x = np.union1d(parents.edges, parents.nodes)
    above = image(x)[:, None] > targets
    cells, which = np.nonzero(above[1:] != above[:-1])
    if not len(cells):
        return np.empty(0)
    tolerances = {"xatol": np.finfo(float).eps * np.diff(x).min(), "fatol": 0.0}
    found = elementwise.find_root(excess, (x[cells], x[cells + 1]), args=(targets[which],), tolerances=tolerances)
    return np.asarray(found.bracket[1])


def _spread(birth: Birth, values: Mapping[str, float], x: Floats, ends: Floats, mesh: Mesh, parts: int) -> Floats:
    """For each parent, the masses of one offspring. The kernel may have a kink where that is like its parent."""
    assert birth.kernel
    low, high = ends[:, :, None]
    cuts = np.hstack([low + (high - low) * np.linspace(0, 1, parts + 1), x[:, None], np.tile(mesh.edges, (len(x), 1))])
    cuts = np.sort(np.clip(cuts, low, np.maximum(low, high)), axis=1)
    parent, piece = np.nonzero(np.diff(cuts, axis=1) > 0)
    start, width = cuts[parent, piece, None], (cuts[parent, piece + 1] - cuts[parent, piece])[:, None]
    y, panels = start + width * mesh.rule.nodes, mesh.place(start[:, 0] + width[:, 0] / 2)[0]
    heights = STATE.evaluate(birth.kernel, values, x[parent, None], y) * np.ones_like(y)
    heights = np.where(width > 1e-9 * (high - low)[parent], heights, 0.0)  # a kernel may have no value at its very end
    if not (heights >= 0).all() or not np.isfinite(heights).all():
        raise Unsolved(f"{birth.key}.kernel is negative or not finite")
    basis = mesh.rule.values(((y - mesh.edges[panels, None]) / mesh.widths[panels, None]).ravel()).reshape(*y.shape, -1)
    masses = np.zeros((len(x), len(mesh.widths), mesh.order))
    np.add.at(masses, (parent, panels), np.einsum("pq,pqn->pn", heights * width * mesh.rule.weights, basis))
    totals = masses.sum(axis=(1, 2))
    shares = masses.reshape(len(x), -1) / np.where(totals > 0, totals, 1.0)[:, None]
    return np.pad(shares, ((0, 0), (0, len(mesh.stops))))


def _images(birth: Birth, values: Mapping[str, float], span: tuple[float, float], offspring: Mesh) -> list[Map]:
    """From the parent's state to the offspring's, or to the two ends of where its kernel matters."""
    if at := birth.at:
        return [lambda x: STATE.evaluate(at, values, x) + 0 * x]
    assert birth.support
    floor, ceiling = birth.support
    a, b, c, d = kernel_window(birth, values, span, (offspring.ends[0].limit, offspring.ends[1].limit))
    return [
        lambda x: np.maximum(STATE.evaluate(floor, values, x), a + b * x),
        lambda x: np.minimum(STATE.evaluate(ceiling, values, x), c + d * x),
    ]


def _masses(birth: Birth, values: Mapping[str, float], x: Floats, states: Floats, mesh: Mesh, parts: int) -> Floats:
    """For each parent, those of one offspring. `states` are the parents' images."""
    low, high = float(mesh.edges[0]), float(mesh.edges[-1])
    if np.isnan(states).any():
        raise Unsolved(f"{birth.key}: the offspring's state is not a number for some parents")
    require_short_of_thresholds(mesh.ends, states, birth.key)
    if birth.at:
        return mesh.shares(states[0]) * ((states[0] >= low) & (states[0] <= high))[:, None]
    return _spread(birth, values, x, np.clip(states, low, high), mesh, parts)


def birth_matrix(birth: Birth, values: Mapping[str, float], parents: Mesh, offspring: Mesh, parts: int) -> Floats:
    """For offspring that are spread out. A kernel's support is integrated in at least `parts` pieces."""
    images = _images(birth, values, (float(parents.edges[0]), float(parents.edges[-1])), offspring)
    # What a panel receives is smooth in the parent's state between these cuts.
    pieces = Mesh(
        np.unique(np.concatenate([parents.edges, *(_preimages(f, parents, offspring.edges) for f in images)])),
        order=max(parents.order, offspring.order),
    )
    x = np.append(pieces.nodes, parents.stops)
    masses = _masses(birth, values, x, np.array([image(x) for image in images]), offspring, parts)
    spread = pieces.weights[:, None] * parents.density(pieces.nodes)
    return masses.T @ scipy.sparse.csr_array(np.vstack([spread, parents.shares(parents.stops)]))


def require_nobody_lost(birth: Birth, leaving: Floats, arriving: Floats) -> None:
    """Offspring outside the domain count for nothing, but a transfer must keep everyone."""
    if birth.is_transfer and abs(leaving.sum() - arriving.sum()) > 1e-9 * np.abs(leaving).sum():
        raise Unsolved(f"{birth.key}: some who are transferred arrive outside the domain")


class Offspring:
    """Spreads births over the meshes. The matrices are kept, unless they change with the followed parameter."""

    def __init__(self, inputs: Inputs, parameters: Mapping[str, float], meshes: Sequence[Mesh], parts: int) -> None:
        self._inputs, self._parameters, self._meshes, self._parts = inputs, parameters, meshes, parts
        self._matrices: dict[tuple[str, int], tuple[float, Floats]] = {}

    def _is_reshaped(self, birth: Birth) -> bool:
        return any(self._inputs.followed in e.names for e in expressions_in((birth.place, birth.kernel)))

    def _built(self, birth: Birth, index: int, value: float, level: float | None) -> Floats:
        known, parents, home = self._inputs.at(value, self._parameters), self._meshes[index], self._meshes[birth.into]
        if level is None:
            return birth_matrix(birth, known, parents, home, self._parts)
        x, images = np.array([level]), _images(birth, known, (float(parents.edges[0]), float(parents.edges[-1])), home)
        return _masses(birth, known, x, np.array([image(x) for image in images]), home, self._parts).T

    def matrix(self, birth: Birth, index: int, value: float, level: float | None = None) -> Floats:
        """It has a column for each node of species `index`, or one for parents who are all at a `level`."""
        key = birth.key, index
        if key not in self._matrices or (self._matrices[key][0] != value and self._is_reshaped(birth)):
            self._matrices[key] = value, self._built(birth, index, value, level)
        return self._matrices[key][1]

    def __call__(self, birth: Birth, index: int, births: Floats, value: float, level: float | None = None) -> Floats:
        matrix = self.matrix(birth, index, value, level)
        rows = matrix @ births
        if self._is_reshaped(birth):  # only the predictor uses this slope, so a difference is enough
            step = 1e-7 * (abs(value) or 1.0)
            rows[:, -1] += (self._built(birth, index, value + step, level) - matrix) @ births[:, 0] / step
        return rows
