"""The matrix that takes births at the parents' nodes to masses at the offspring's."""

from collections.abc import Callable, Mapping

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.profiles.mesh import RULE, Mesh
from parspm.equilibria.system import Unsolved
from parspm.model.states import STATE
from parspm.model.terms import Birth
from parspm.solver.offspring import kernel_window

Map = Callable[[Floats], Floats]


def _preimages(image: Map, parents: Mesh, targets: Floats) -> Floats:
    """The parents' states that are mapped to any of the targets, by bisection."""
    x = np.union1d(parents.edges, parents.nodes)
    above = image(x)[:, None] > targets
    cells, which = np.nonzero(above[1:] != above[:-1])
    low, high = x[cells], x[cells + 1]
    for _ in range(48):
        middle = (low + high) / 2
        is_past = (image(middle) > targets[which]) != above[cells, which]
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    return high


def _spread(birth: Birth, values: Mapping[str, float], x: Floats, ends: Floats, mesh: Mesh, parts: int) -> Floats:
    """For each parent, the masses of one offspring. The kernel may have a kink where that is like its parent."""
    assert birth.kernel
    low, high = ends[:, :, None]
    cuts = np.hstack([low + (high - low) * np.linspace(0, 1, parts + 1), x[:, None], np.tile(mesh.edges, (len(x), 1))])
    cuts = np.sort(np.clip(cuts, low, np.maximum(low, high)), axis=1)
    parent, piece = np.nonzero(np.diff(cuts, axis=1) > 0)
    start, width = cuts[parent, piece, None], (cuts[parent, piece + 1] - cuts[parent, piece])[:, None]
    y, panels = start + width * RULE.nodes, mesh.place(start[:, 0] + width[:, 0] / 2)[0]
    heights = STATE.evaluate(birth.kernel, values, x[parent, None], y) * np.ones_like(y)
    heights = np.where(width > 1e-9 * (high - low)[parent], heights, 0.0)  # a kernel may have no value at its very end
    if not (heights >= 0).all() or not np.isfinite(heights).all():
        raise Unsolved(f"{birth.key}.kernel is negative or not finite")
    basis = RULE.values(((y - mesh.edges[panels, None]) / mesh.widths[panels, None]).ravel()).reshape(*y.shape, -1)
    masses = np.zeros((len(x), len(mesh.widths), len(RULE)))
    np.add.at(masses, (parent, panels), np.einsum("pq,pqn->pn", heights * width * RULE.weights, basis))
    totals = masses.sum(axis=(1, 2))
    shares = masses.reshape(len(x), -1) / np.where(totals > 0, totals, 1.0)[:, None]
    return np.pad(shares, ((0, 0), (0, len(mesh.stops))))


def birth_matrix(birth: Birth, values: Mapping[str, float], parents: Mesh, offspring: Mesh, parts: int) -> Floats:
    """For offspring that are spread out. A kernel's support is integrated in at least `parts` pieces."""
    low, high = float(offspring.edges[0]), float(offspring.edges[-1])
    if birth.at:
        images: list[Map] = [lambda x: STATE.evaluate(birth.at, values, x) + 0 * x]  # type: ignore[arg-type]
    else:
        assert birth.support
        (floor, ceiling), span = birth.support, (float(parents.edges[0]), float(parents.edges[-1]))
        a, b, c, d = kernel_window(birth, values, span, (low, high))
        images = [
            lambda x: np.maximum(STATE.evaluate(floor, values, x), a + b * x),
            lambda x: np.minimum(STATE.evaluate(ceiling, values, x), c + d * x),
        ]
    # What a panel receives is smooth in the parent's state between these cuts.
    pieces = Mesh(
        np.unique(np.concatenate([parents.edges, *(_preimages(f, parents, offspring.edges) for f in images)]))
    )
    x = np.append(pieces.nodes, parents.stops)
    states = np.array([image(x) for image in images])
    if np.isnan(states).any():
        raise Unsolved(f"{birth.key}: the offspring's state is not a number for some parents")
    if birth.at:
        masses = offspring.shares(states[0]) * ((states[0] >= low) & (states[0] <= high))[:, None]
    else:
        masses = _spread(birth, values, x, np.clip(states, low, high), offspring, parts)
    spread = pieces.weights[:, None] * parents.density(pieces.nodes)
    return masses.T @ np.vstack([spread, parents.shares(parents.stops)])
