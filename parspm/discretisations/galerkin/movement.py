"""The operators of growth and diffusion along one axis of a grid.

Growth is by the upwind discontinuous Galerkin method (Reed and Hill 1973). Diffusion is by the local discontinuous
Galerkin method (Cockburn and Shu 1998) for u = Dμ, which is continuous even where D jumps. Its fluxes alternate: the
whole flux bμ − ∂ₓu through an edge is taken from upwind, and u from the other side.

A face is one end of a panel on one line of nodes. Arrays over faces are indexed by line, panel, and lower or upper.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, hstack, vstack

from parspm.arrays import Flags, Floats
from parspm.discretisations.galerkin.mesh import Grid

#: The factors of the matrix that gives the change of the masses, and for each end a matrix that gives the flux out
#: of it on each line.
Flow = tuple[list[csr_array], list[csr_array]]

_OUTWARDS = np.array([-1.0, 1.0])
# A speed below this share of the largest nearby counts as zero, so that an error of interpolation decides no direction.
_STILL = 1e-6


def sparse_matrix(entries: ArrayLike, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]) -> csr_array:
    """Build a matrix from entries and indices that broadcast together. It holds no zeros, which would spread a NaN."""
    entries, rows, columns = np.broadcast_arrays(np.asarray(entries, float), rows, columns)
    kept = entries != 0
    return csr_array((entries[kept], (rows[kept], columns[kept])), shape=shape)


def upwind_faces(grid: Grid, axis: int, speeds: Floats, diffuses: bool) -> Flags:
    """Mark the faces whose flux is taken from their own panel. The operators need no more of the speeds than this."""
    mesh = grid.meshes[axis]
    by_panel = mesh.by_panel(speeds[grid.lines[axis]])
    at_faces, still = by_panel @ mesh.rule.ends.T, _STILL * np.abs(by_panel).max(axis=2)
    upwind = _OUTWARDS * at_faces > still[:, :, None]
    if diffuses:  # each inner edge then needs exactly one upwind face, and so does a threshold
        rightwards = at_faces[:, :-1, 1] + at_faces[:, 1:, 0] >= -still.max(axis=1, keepdims=True)
        upwind[:, :-1, 1], upwind[:, 1:, 0] = rightwards, ~rightwards
        for side, end in zip((0, -1), mesh.ends, strict=True):
            if end.threshold or end.is_closed:
                upwind[:, side, side] = not end.is_closed
    return upwind


class Movement:
    """Builds the operators for given `upwind` faces."""

    def __init__(self, grid: Grid, axis: int, upwind: Flags) -> None:
        self._mesh, self._upwind, self._size = grid.meshes[axis], upwind, len(grid)
        mesh, lines = self._mesh, grid.lines[axis]
        self._nodes, self._stops = mesh.by_panel(lines), lines[:, None, None, mesh.first_stop :]
        self._faces = np.arange(upwind.size).reshape(upwind.shape)
        #: From masses to the density at the two faces of each panel.
        self._traces = mesh.rule.ends / mesh.by_panel(mesh.weights)[:, None]
        #: From a flux at the nodes to the change of the masses within each panel: the weak form's volume integral.
        slopes = mesh.rule.slopes.T / mesh.widths[:, None, None]
        self._volume = sparse_matrix(slopes, self._nodes[..., None], self._nodes[:, :, None], (len(grid), len(grid)))

    def _at_faces(self, entries: Floats) -> csr_array:
        """Return a matrix with a row for each face, which has its entries at the nodes of its own panel."""
        return sparse_matrix(entries, self._faces[..., None], self._nodes[:, :, None], (self._faces.size, self._size))

    def _between_faces(self, entries: ArrayLike, across: bool = False) -> csr_array:
        """Return a matrix that gives each face its entry times its own value, or the value `across` its edge."""
        faces, entries = self._faces, np.broadcast_to(entries, self._faces.shape)
        if not across:
            return sparse_matrix(entries, faces, faces, (faces.size, faces.size))
        inner = np.array([faces[:, :-1, 1], faces[:, 1:, 0]])
        return sparse_matrix(entries.ravel()[inner], inner, inner[::-1], (faces.size, faces.size))

    @functools.cached_property
    def _surface(self) -> csr_array:
        """From the flux out of each face to the change of the masses. It enters a stop there, or the next panel."""
        mesh, at_edges = self._mesh, self._mesh.is_at_stop(self._mesh.edges)
        at_stop, basis = np.stack([at_edges[:-1], at_edges[1:]], axis=1), self._at_faces(mesh.rule.ends)
        stopping = sparse_matrix(at_stop, self._faces[..., None], self._stops, basis.shape)
        return (stopping + self._between_faces(~at_stop.any(axis=2), across=True) @ basis - basis).T.tocsr()

    def _leaving(self, outflow: csr_array) -> list[csr_array]:
        """Return the rows of the outer faces at each end, or zeros if it is closed or a cut-off."""
        ends = zip((0, -1), self._mesh.ends, strict=True)
        return [outflow[self._faces[:, side, side]] * float(not (end.is_closed or end.is_cut)) for side, end in ends]

    def _returning(self) -> csr_array:
        """Where growth points inwards at a cut-off, its stop empties like a finite volume of the last panel's width."""
        mesh, found = self._mesh, csr_array((self._size, self._size))
        for side, end in zip((0, -1), mesh.ends, strict=True):
            for stop in np.flatnonzero(mesh.stops == end.place) if end.is_cut else ():
                stops, per_speed = self._stops[:, 0, :, stop], _OUTWARDS[side] / mesh.widths[side]
                entries = per_speed * ~self._upwind[:, side, side, None] * np.append(1.0, -mesh.rule.ends[side])
                found += sparse_matrix(entries, np.hstack([stops, self._nodes[:, side]]), stops, found.shape)
        return found

    def transport(self) -> Flow:
        """Return the operator that acts on speed times mass."""
        outflow = self._at_faces((self._upwind * _OUTWARDS)[..., None] * self._traces)
        return [self._volume + self._surface @ outflow + self._returning()], self._leaving(outflow)

    def diffusion(self) -> Flow:
        """Return the operator that acts on D times mass. A threshold absorbs, and any other end reflects.

        At a degenerate end u is 0 too. Without that, a density that is infinite there would converge very slowly.
        The flux and its divergence stay two factors, so that the large rounding errors of the first lose no mass.
        """
        mesh, passes = self._mesh, self._upwind.copy()
        passes[:, [0, -1], [0, 1]] = [bool(end.threshold) for end in mesh.ends]
        vanishes = np.zeros_like(passes)
        vanishes[:, [0, -1], [0, 1]] = [end.is_degenerate for end in mesh.ends]
        trace, passing = self._at_faces(self._traces), self._between_faces(passes)
        jump = passing @ (trace - self._between_faces(1.0, across=True) @ trace)
        at_edges = self._between_faces(~vanishes) @ trace - jump
        flux = self._volume - self._at_faces(_OUTWARDS[:, None] * mesh.rule.ends).T @ at_edges
        # Without a penalty on jumps of u, a panel that growth leaves on both sides has a mode that never decays.
        narrower = np.minimum(np.append(mesh.widths, np.inf), np.append(np.inf, mesh.widths))
        penalty = self._between_faces(mesh.order / np.column_stack([narrower[:-1], narrower[1:]]))
        outflow = self._between_faces(passes * _OUTWARDS) @ trace @ flux + penalty @ jump
        divergence = hstack([self._volume, self._surface], format="csr")
        return [divergence, vstack([flux, outflow], format="csr")], self._leaving(outflow)
