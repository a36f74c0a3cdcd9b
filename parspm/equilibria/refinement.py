"""Refine a density's mesh until the states that have been found on it are accurate."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from parspm.discretisations.galerkin.meshed import Meshed
from parspm.equilibria.community import Community
from parspm.equilibria.estimates import ErrorEstimator
from parspm.equilibria.system import System
from parspm.numerics.failure import Unsolved
from parspm.numerics.matrices import SparseMatrix
from parspm.numerics.newton import NEWTON, Solution

# So many states, spread along the diagram, stand for all. If the rounds run out, inaccurate states are reported.
_SAMPLE_STATES, _MOST_ROUNDS = 6, 40
# A round refines the pieces that are within this factor of the roughest.
_ROUGHNESS_RANGE = 30
# Where the density is this smooth, the error must lie in a kernel's quadrature, which then gets twice the points.
_SMOOTH = 1e-9
# A roughness below this is rounding, and says nothing of where to refine.
_ROUNDING = 1e-11
# Halving the panels may multiply a state's rounding by this, so a smaller error is not worth it.
_ROUNDING_GROWTH = 4
# A mesh was fine enough to search on if a finer one changes no species' mass by more than this share.
_LITTLE_CHANGE = 1e-2


def _is_resolved(estimator: ErrorEstimator, state: Solution[System], tolerance: float) -> bool:
    """Say whether a state's error is within the tolerance, apart from rounding, which no mesh would lessen."""
    try:
        estimate = estimator.state(state)
    except Unsolved:
        return False
    return estimate.relative_error - estimate.rounding <= max(tolerance, _ROUNDING_GROWTH * estimate.rounding)


def _solved_on(finer: Meshed, density: Meshed, states: Sequence[Solution[System]]) -> list[Solution[System]]:
    found: list[Solution[System]] = []
    for state in states:
        assert isinstance(state.problem, Community)
        with contextlib.suppress(Unsolved):  # a state that only the coarser mesh has
            found.append(NEWTON.converge(state.problem.discretised_by(finer), density.moved(state.point, finer)))
    return found


def carried_over(finer: Meshed, density: Meshed, states: Sequence[Solution[System]]) -> list[Solution[System]] | None:
    """Solve the states of a search on a finer mesh. Returns None if they change so much that it must be repeated."""
    found = _solved_on(finer, density, states)
    if len(found) < len(states):
        return None
    for old, new in zip(states, found, strict=True):
        before, after = ([own.sum() for own in one.masses(s.point)] for one, s in ((density, old), (finer, new)))
        community = new.problem
        assert isinstance(community, Community)
        is_close = np.allclose(before, after, rtol=_LITTLE_CHANGE, atol=0)
        if not (is_close and community.is_admissible(new.point) and finer.is_viable(new.point, community.present)):
            return None
    return found


def _fits(density: Meshed, states: Sequence[Solution[System]]) -> bool:
    """Say whether a mesh is within its limit, which is higher if the states on the one before had sparse Jacobians."""
    dense, sparse = density.most_nodes
    return density.size <= (sparse if all(isinstance(s.linear.jacobian, SparseMatrix) for s in states) else dense)


def adapted(density: Meshed, states: Sequence[Solution[System]], tolerance: float, poll: Callable[[], None]) -> Meshed:
    """Refine the roughest pieces until a sample of the states is accurate. Returns `density` itself if it is."""
    estimator = ErrorEstimator(density.equation)
    states = [state for state in states if any(state.point[members].any() for members in density.members)]
    if states:
        states = [states[k] for k in np.unique(np.linspace(0, len(states) - 1, _SAMPLE_STATES).round().astype(int))]
    for _ in range(_MOST_ROUNDS):
        poll()
        if not states:
            break
        roughness = density.roughness([state.point for state in states])
        seen = [own * ~density.is_unseen(index) for index, own in enumerate(roughness)]
        worst = max(float(own.max()) for own in roughness)
        if max(own.max() for own in seen) >= density.too_rough:
            finer = density.refined([own >= density.too_rough for own in seen])
        elif all(_is_resolved(estimator, state, tolerance) for state in states):
            break
        else:
            least = worst / _ROUGHNESS_RANGE if worst > _ROUNDING else 0.0
            finer = density.refined([own >= least for own in roughness], 2 if worst < _SMOOTH else 1)
        if not _fits(finer, states):
            break
        density, states = finer, _solved_on(finer, density, states)
    return density


def refined_everywhere(density: Meshed, states: Sequence[Solution[System]]) -> Meshed:
    """Refine every piece. Returns `density` itself if there is no room for that."""
    finer = density.refined([np.ones_like(density.is_unseen(index)) for index in range(len(density.members))])
    return finer if _fits(finer, states) else density
