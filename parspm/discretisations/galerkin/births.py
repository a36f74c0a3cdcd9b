"""The operator that takes births, or transfers, at the parents' nodes to masses at the nodes of the offspring."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array, kron

from parspm.arrays import Floats
from parspm.discretisations.galerkin.ends import STATE_ROUNDING, beyond_threshold, is_beyond_thresholds
from parspm.discretisations.galerkin.mesh import Grid, Mesh
from parspm.model.expression import Expr, evaluate, substitute
from parspm.model.states import OWN, STATE, X, Y
from parspm.model.structure import affine_parts
from parspm.model.terms import Birth, Immigration
from parspm.numerics.failure import Unsolved
from parspm.solver.setup.offspring import kernel_window

Map = Callable[[Floats], Floats]
Operator: TypeAlias = csr_array | Floats

# A kernel's support is integrated in this many pieces for each node of a panel, so that both refine together.
_PIECES_PER_NODE = 3
# A piece below this share of the support is left out, since a kernel may have no value at its very end.
_SLIVER = 1e-9
# An entry below this share of the largest in its row is rounding, which would fill a matrix that is nearly diagonal.
_ROUNDING = 1e-15
# With more than this share of its entries filled, a matrix multiplies faster as a dense one.
_DENSE = 0.1


def on_first_axis(formula: Expr, axis: int) -> Expr:
    """Exchange that axis with the first, so that code for one state applies to it."""
    return substitute(formula, {STATE.own: OWN[axis], STATE.owns[axis]: X, STATE.partners[axis]: Y} if axis else {})


def _along(birth: Birth, axis: int) -> Birth:
    """Return one axis's part of the birth, as a birth in one state."""
    if isinstance(part := birth.place[axis], Expr):
        return dataclasses.replace(birth, place=(on_first_axis(part, axis),), kernel=None)
    assert birth.kernel
    low, high, kernel = (on_first_axis(formula, axis) for formula in (*part, birth.kernel))
    return dataclasses.replace(birth, place=((low, high),), kernel=kernel)


def _preimages(image: Map, parents: Mesh, targets: Floats, is_affine: bool = False) -> Floats:
    """Return the parents' states at which the image passes any of the targets, by Chandrupatla's method."""
    from scipy.optimize import elementwise

    def excess(x: Floats, target: Floats) -> Floats:
        """Return the image less the target, but never 0, so that the end of a stretch at the target is found."""
        difference = image(x) - target
        return np.where(difference > 0, difference, np.fmin(difference, -np.finfo(float).tiny))

    x = np.union1d(parents.edges, parents.nodes)
    above = image(x)[:, None] > targets
    cells, which = np.nonzero(above[1:] != above[:-1])
    if not len(cells):
        return np.empty(0)
    if is_affine:
        return x[0] + (targets[which] - image(x[:1])) * np.ptp(x) / np.diff(image(x[[0, -1]]))
    tolerances = {"xatol": np.finfo(float).eps * np.diff(x).min(), "fatol": 0.0}
    found = elementwise.find_root(excess, (x[cells], x[cells + 1]), args=(targets[which],), tolerances=tolerances)
    return np.asarray(found.bracket[1])


class _Placement:
    """Places the offspring of a birth in one state on their `home` mesh."""

    def __init__(self, birth: Birth, values: Mapping[str, float], parents: Mesh, home: Mesh, refinement: int) -> None:
        self._birth, self._values, self._parents, self._home = birth, values, parents, home
        self._pieces = _PIECES_PER_NODE * home.order * refinement

    @functools.cached_property
    def _images(self) -> list[Map]:
        """The maps from the parent's state to the offspring's, or to the two ends of where its kernel matters."""
        birth, values, (low, high) = self._birth, self._values, self._home.ends
        if at := birth.at:
            return [lambda x: STATE.evaluate(at, values, x) + 0 * x]
        assert birth.support
        (floor, ceiling), (first, last) = birth.support, self._parents.edges[[0, -1]].tolist()
        a, b, c, d = kernel_window(birth, values, (first, last), (low.limit, high.limit))
        return [
            lambda x: np.maximum(STATE.evaluate(floor, values, x), a + b * x),
            lambda x: np.minimum(STATE.evaluate(ceiling, values, x), c + d * x),
        ]

    def _kernel_masses(self, x: Floats, low: Floats, high: Floats) -> Floats:
        """Integrate each parent's kernel against the basis, and normalise it. It may have a kink at the parent."""
        birth, mesh = self._birth, self._home
        assert birth.kernel
        even = low + (high - low) * np.linspace(0, 1, self._pieces + 1)
        cuts = np.hstack([even, x[:, None], np.tile(mesh.edges, (len(x), 1))])
        cuts = np.sort(np.clip(cuts, low, np.maximum(low, high)), axis=1)
        parent, piece = np.nonzero(np.diff(cuts, axis=1) > 0)
        start, width = cuts[parent, piece, None], (cuts[parent, piece + 1] - cuts[parent, piece])[:, None]
        y, panels = start + width * mesh.rule.nodes, mesh.locate(start[:, 0] + width[:, 0] / 2)[0]
        heights = STATE.evaluate(birth.kernel, self._values, x[parent, None], y) * np.ones_like(y)
        heights = np.where(width > _SLIVER * (high - low)[parent], heights, 0.0)
        if not (heights >= 0).all() or not np.isfinite(heights).all():
            raise Unsolved(f"{birth.key}.kernel is negative or not finite")
        fractions = (y - mesh.edges[panels, None]) / mesh.widths[panels, None]
        basis = mesh.rule.values(fractions.ravel()).reshape(*y.shape, -1)
        masses = np.zeros((len(x), len(mesh.widths), mesh.order))
        np.add.at(masses, (parent, panels), np.einsum("pq,pqn->pn", heights * width * mesh.rule.weights, basis))
        totals = masses.sum(axis=(1, 2))
        shares = masses.reshape(len(x), -1) / np.where(totals > 0, totals, 1.0)[:, None]
        return np.pad(shares, ((0, 0), (0, len(mesh.stops))))

    def from_states(self, x: Floats) -> Floats:
        """Return a column for each parent's state, with the masses of one offspring.

        Those outside are lost, unless they are beyond a cut-off.
        """
        states, (low, high) = np.array([image(x) for image in self._images]), self._home.edges[[0, -1]]
        if np.isnan(states).any():
            raise Unsolved(f"{self._birth.key}: the offspring's state is not a number for some parents")
        if self._birth.at:
            first, last = self._home.ends
            states = np.clip(states, low if first.is_cut else -np.inf, high if last.is_cut else np.inf)
            return self._home.point_masses(states[0]).T * ((states[0] >= low) & (states[0] <= high))
        return self._kernel_masses(x, *np.clip(states, low, high)[:, :, None]).T

    def passes_thresholds(self, x: Floats) -> Floats:
        """Return a row that is 1 for each parent's state whose offspring may arrive beyond a threshold."""
        states = np.array([image(x) for image in self._images])
        return is_beyond_thresholds(self._home.ends, states).any(axis=0, keepdims=True).astype(float)

    def over_nodes(self, columns: Map) -> Floats:
        """Integrate columns over the parents, in pieces within which the share that each panel receives is smooth."""
        parents, home = self._parents, self._home
        is_affine = self._birth.at is not None and affine_parts(self._birth.at) is not None
        cuts = np.concatenate([_preimages(image, parents, home.edges, is_affine) for image in self._images])
        is_new = np.abs(cuts[:, None] - parents.edges).min(axis=1) > STATE_ROUNDING * np.abs(cuts)
        pieces = Mesh(np.union1d(parents.edges, cuts[is_new]), parents.stops, order=max(parents.order, home.order))
        return columns(pieces.nodes) @ csr_array(parents.projection(pieces))


def shares_beyond_thresholds(birth: Birth, values: Mapping[str, float], parents: Grid, home: Grid) -> Floats:
    """Return a bound on the share of the parents at each node whose offspring may arrive beyond a threshold."""
    shares = np.zeros(len(parents))
    for axis, (old, new) in enumerate(zip(parents.meshes, home.meshes, strict=True)):
        if any(end.threshold for end in new.ends):
            placement = _Placement(_along(birth, axis), values, old, new, 1)
            shares[parents.lines[axis]] += np.abs(placement.over_nodes(placement.passes_thresholds))
    return shares


def _kronecker(factors: Sequence[Floats]) -> Operator:
    if np.prod([np.count_nonzero(matrix) / matrix.size for matrix in factors]) > _DENSE:
        return functools.reduce(lambda first, second: np.asarray(np.kron(first, second), float), factors)
    return functools.reduce(lambda first, second: kron(first, second, "csr"), map(csr_array, factors))


def birth_operator(
    birth: Birth,
    values: Mapping[str, float],
    parents: Grid,
    home: Grid,
    refinement: int,
    crossing: tuple[int, float] | None = None,
) -> list[Operator]:
    """Return the factors of a matrix with a column for each of the parents' nodes.

    For parents that are `crossing` a level on an axis, it has a column for each line of nodes along that axis instead.
    Each state of the offspring follows from the same state of its parent, so this is a Kronecker product over the axes.
    If a state is the same for all offspring, a second factor sums the parents along its axis, and the rank is low.
    A kernel's quadrature has `refinement` times the usual number of pieces.
    """
    placing, summing = [], []
    for axis, (old, new) in enumerate(zip(parents.meshes, home.meshes, strict=True)):
        placement = _Placement(part := _along(birth, axis), values, old, new, refinement)
        level = crossing[1] if crossing and crossing[0] == axis else None
        is_fixed = level is None and part.at is not None and not STATE.occurs_in(part.at)
        if level is not None and placement.passes_thresholds(np.array([level])).any():
            raise beyond_threshold(birth.key)
        if is_fixed or level is not None:
            matrix = placement.from_states(old.nodes[:1] if level is None else np.array([level]))
        else:
            matrix = placement.over_nodes(placement.from_states)
        matrix[np.abs(matrix) < _ROUNDING * np.abs(matrix).max(axis=1, keepdims=True)] = 0.0
        placing.append(matrix)
        summing.append(np.ones((1, len(old))) if is_fixed else np.eye(matrix.shape[1]))
    if all(len(matrix) == matrix.shape[1] for matrix in summing):
        return [_kronecker(placing)]
    return [_kronecker(placing), _kronecker(summing)]


def immigration_operator(arrival: Immigration, values: Mapping[str, float], grid: Grid) -> Operator:
    """Return the matrix from the density of immigrants at the nodes to masses. It cannot vary along a fixed state."""
    factors = []
    for part, mesh in zip(arrival.place, grid.meshes, strict=True):
        if isinstance(part, Expr):
            factors.append(mesh.point_masses(np.array([evaluate(part, values)])).T @ np.eye(1, len(mesh)))
        else:
            low, high = (evaluate(end, values) for end in part)
            factors.append(np.diag(mesh.weights * ((mesh.nodes > low) & (mesh.nodes < high))))
    return csr_array(_kronecker(factors))
