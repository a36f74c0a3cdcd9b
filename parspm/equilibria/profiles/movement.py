"""How growth and diffusion change the masses on a mesh, and carry them through its ends.

With diffusion this is the local discontinuous Galerkin method for u = Dμ, which is continuous even where D jumps. The
whole flux bμ − ∂ₓu through an edge is taken from upwind, and u from the other side.
"""

import numpy as np
import scipy.sparse

from parspm.arrays import Flags, Floats
from parspm.equilibria.profiles.mesh import Mesh

_SIGNS = (-1, 1)


def _at_ends(mesh: Mesh, end: int, is_density: bool) -> scipy.sparse.csr_array:
    """A row for each panel with its polynomials at one end. As a density, it takes masses to the density there."""
    panels = len(mesh.widths)
    entries = np.tile(mesh.rule.ends[end], panels) / (mesh.weights[: mesh.spread] if is_density else 1.0)
    starts = mesh.order * np.arange(panels + 1)
    return scipy.sparse.csr_array((entries, np.arange(mesh.spread), starts), shape=(panels, len(mesh)))


def _flows_right(mesh: Mesh, speeds: Floats) -> Flags:
    """For each inner edge. A speed of about 0 counts as positive, so that rounding decides nothing."""
    at_ends = mesh.by_panel(speeds) @ mesh.rule.ends.T
    return at_ends[:-1, 1] + at_ends[1:, 0] >= -1e-6 * np.abs(speeds).max()


def entry_shares(mesh: Mesh, speeds: Floats, x: float, diffuses: bool) -> Floats:
    """The masses for one newcomer. At an edge it joins the panel downwind, so the flux upwind is not disturbed."""
    state = np.array([x])
    if diffuses and len(mesh.widths) > 1:
        goes_right = _flows_right(mesh, speeds)[np.abs(mesh.edges[1:-1] - x).argmin()]
    else:
        goes_right = (mesh.shares(state) @ speeds)[0] >= 0
    return mesh.shares(state, "right" if goes_right else "left")[0]


def _points_out(mesh: Mesh, speeds: Floats) -> list[bool]:
    """Whether growth takes anyone through each of the two ends."""
    found = []
    for end, own in enumerate(mesh.by_panel(speeds)[[0, -1]]):
        is_outwards = _SIGNS[end] * (mesh.rule.ends[end] @ own) > 1e-6 * np.abs(own).max()
        found.append(bool(is_outwards) and not mesh.ends[end].is_closed)
    return found


def directions(mesh: Mesh, speeds: Floats) -> Flags:
    """All that `with_diffusion` takes from the speeds."""
    return np.append(_flows_right(mesh, speeds), _points_out(mesh, speeds))


def outflows(mesh: Mesh, speeds: Floats, carried: Floats) -> Floats:
    """What growth takes through each of the two ends. `carried` is speed times mass, with a row for each node."""
    found, panels = np.zeros((2, carried.shape[1])), (0, len(mesh.widths) - 1)
    for end in np.flatnonzero(_points_out(mesh, speeds)).tolist():
        own = mesh.nodes_of(panels[end])
        found[end] = _SIGNS[end] * (mesh.rule.ends[end] / mesh.weights[own]) @ carried[own]
    return found


def with_diffusion(mesh: Mesh, speeds: Floats, carried: Floats, spreading: Floats) -> tuple[Floats, Floats]:
    """The change of the masses, and the flux out of each end. `spreading` is D times mass.

    A threshold absorbs: u is 0 there. At any other end only growth carries anyone out.
    """
    tests, traces = ([_at_ends(mesh, end, is_density) for end in (0, 1)] for is_density in (False, True))
    inside, across = scipy.sparse.csr_array(mesh.inside), (tests[0][1:] - tests[1][:-1]).T
    before, after, right = traces[1][:-1], traces[0][1:], _flows_right(mesh, speeds)[:, None]
    outer = [(tests[end][[panel]].T, traces[end][[panel]], panel) for end, panel in enumerate((0, -1))]
    left_u, right_u = before @ spreading, after @ spreading
    flux = carried + inside @ spreading + across @ np.where(right, right_u, left_u)
    for sign, end, (test, trace, _) in zip(_SIGNS, mesh.ends, outer, strict=True):
        if not end.threshold:
            flux -= sign * (test @ (trace @ spreading))
    # Without a penalty on jumps of u, a panel that growth leaves on both sides has a mode that never decays.
    penalty = mesh.order / np.minimum(mesh.widths[:-1], mesh.widths[1:])[:, None] * (left_u - right_u)
    change = inside @ flux + across @ (np.where(right, before @ flux, after @ flux) + penalty)
    leaving = outflows(mesh, speeds, carried)
    for k, (test, trace, panel) in enumerate(outer):
        if mesh.ends[k].threshold:
            leaving[k] = (_SIGNS[k] * (trace @ flux) + mesh.order / mesh.widths[panel] * (trace @ spreading))[0]
        change -= test @ leaving[[k]]
    return change, leaving
