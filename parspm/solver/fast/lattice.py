"""Without growth, the same positions recur between fixed-location reconstructions. A lattice lists them once."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.measures import Measure
from parspm.measures.reduction import EDGE
from parspm.measures.rounding import ROUNDING
from parspm.model.expression import evaluate, symbol
from parspm.model.states import STATE
from parspm.model.terms import Birth, Species
from parspm.solver.operators.offspring_kernels import kernel_point
from parspm.solver.setup.initial import domain_slack

_MOST_LINKS = 1 << 22  # each takes 16 bytes
_LONGEST_CYCLE = 64  # the nodes are found in one pass for each step between two reconstructions


@dataclass(frozen=True, eq=False)
class Lattice:
    """The `nodes` are all positions that a particle can have, and begin with the cells' midpoints.

    For each kind of birth, `links` has the nodes that each node's offspring go to and their shares. `masses` is the
    initial state.
    """

    nodes: Floats
    cell_of_node: Integers
    links: list[tuple[Integers, Floats]]
    masses: Floats


def make_lattice(
    species: Species, start: Measure, values: Mapping[str, float], cells: int, every: int
) -> Lattice | None:
    """List the nodes, or return None if they are too many or an offspring is invalid, which a usual step reports."""
    low, high = start.domain
    if not (np.isfinite(high - low) and 0 < every <= _LONGEST_CYCLE):
        return None
    resolution = ROUNDING * max(abs(low), abs(high))
    nodes = _with_new_nodes(low + (np.arange(cells) + 0.5) * (high - low) / cells, start.positions, resolution)
    points = sum(birth.points for birth in species.births)
    broods: list[tuple[Floats, Floats]] = []
    for generation in range(every):
        if len(nodes) * points > _MOST_LINKS:
            return None
        found = [_offspring(birth, nodes, start.domain, values) for birth in species.births]
        broods = [brood for brood in found if brood]
        if len(broods) < len(found):
            return None
        if generation < every - 1:
            nodes = _with_new_nodes(nodes, np.concatenate([[], *(y[share > 0] for y, share in broods)]), resolution)

    def cell_of(x: Floats) -> Integers:
        return np.clip((x - low) * (cells / (high - low)) + EDGE, 0, cells - 1).astype(np.int64)

    # Offspring that are not nodes are born only just before a reconstruction, so they go straight to their cell.
    links = []
    for y, share in broods:
        node = _node_at(nodes, y, resolution)
        links.append((np.where(node >= 0, node, cell_of(y)), share))
    masses = np.bincount(_node_at(nodes, start.positions, 2 * resolution), start.masses, len(nodes)).astype(float)
    return Lattice(nodes, cell_of(nodes), links, masses)


def _offspring(
    birth: Birth, parents: Floats, domain: tuple[float, float], values: Mapping[str, float]
) -> tuple[Floats, Floats] | None:
    """Return each parent's offspring states and their shares, or None if any of them is invalid."""
    known = {**values, **STATE.bind(parents[:, None]), "@point": np.arange(float(birth.points))}
    shape, slack = (len(parents), birth.points), domain_slack(domain)
    y = np.broadcast_to(evaluate(birth.at or kernel_point(birth, symbol("@point")), known), shape)
    inside = (y >= domain[0] - slack) & (y <= domain[1] + slack)
    weights = np.where(inside, evaluate(birth.kernel, known | STATE.bind(partner=y)) if birth.kernel else 1.0, 0.0)
    totals = weights.sum(axis=1, keepdims=True)
    is_valid = np.isfinite(y).all() and np.isfinite(totals).all() and (weights >= 0).all()
    if not is_valid or (inside & (totals == 0)).any():
        return None
    return np.clip(y, *domain), weights / np.where(totals > 0, totals, 1)


def _node_at(nodes: Floats, points: Floats, resolution: float) -> Integers:
    """Return the node at each point, or -1."""
    order = np.argsort(nodes, kind="stable")
    node = order[np.minimum(np.searchsorted(nodes[order], points - resolution), len(nodes) - 1)]
    return np.where(np.abs(nodes[node] - points) <= resolution, node, -1)


def _with_new_nodes(nodes: Floats, points: Floats, resolution: float) -> Floats:
    """Append the points that are not yet nodes. Points within `resolution` of one another count as one."""
    new = np.sort(points[_node_at(nodes, points, resolution) < 0])
    _, first = np.unique(np.floor((new - new[:1]) / resolution * 2), return_index=True)
    new = new[first]
    # Rounding can put two copies of one point in adjacent bins. Only the later of such a pair is dropped.
    is_copy = np.append(False, np.diff(new) <= resolution / 2)[: len(new)]
    return np.append(nodes, new[~(is_copy & ~np.append(False, is_copy)[:-1])])
