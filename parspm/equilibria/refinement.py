"""Refine a density's mesh until the states found on it are accurate. `discretisations.galerkin` defines the terms."""

import contextlib
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.balance import Part, species_in
from parspm.discretisations.galerkin.equations import MOST_CUT_OFF
from parspm.discretisations.galerkin.meshed import Meshed
from parspm.equilibria.community import Community
from parspm.equilibria.estimates import ErrorEstimator
from parspm.equilibria.system import System
from parspm.numerics.failure import Unsolved
from parspm.numerics.matrices import SparseMatrix
from parspm.numerics.newton import NEWTON, Solution

# So many populated states, spread along the diagram, stand for all, and so many of those that lack a species.
_SAMPLE_STATES, _SAMPLE_INVASIONS = 6, 3
# If these rounds run out, inaccurate states are reported. More halvings would leave panels as narrow as rounding.
_MOST_ROUNDS = 40
# A cut-off moves outwards until its share in every sum is below this share of the tolerance, or of the error that
# the roughest acceptable density has anyway, which is about the square of its roughness.
_TAIL_SHARE = 1e-2
# An absent species need only be resolved well enough to be found, so its roughness counts by this share.
_ABSENT_WEIGHT = 1e-2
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


def _cuts(density: Meshed) -> list[float]:
    return [place for grid in density.grids for mesh in grid.meshes for place in mesh.cuts]


def _invaders(state: Solution[System]) -> list[bool]:
    return [gain > 0 for gain in state.problem.tests(state.point).values()]


def carried_over(finer: Meshed, density: Meshed, states: Sequence[Solution[System]]) -> list[Solution[System]] | None:
    """Solve the states of a search on a finer mesh. Returns None if they change so much that it must be repeated."""
    if _cuts(finer) != _cuts(density) or len(found := _solved_on(finer, density, states)) < len(states):
        return None
    for old, new in zip(states, found, strict=True):
        before, after = ([own.sum() for own in one.masses(s.point)] for one, s in ((density, old), (finer, new)))
        community = new.problem
        assert isinstance(community, Community)
        is_close = np.allclose(before, after, rtol=_LITTLE_CHANGE, atol=0) and _invaders(old) == _invaders(new)
        if not (is_close and community.is_admissible(new.point) and finer.is_viable(new.point, community.present)):
            return None
    return found


def _fits(density: Meshed, states: Sequence[Solution[System]]) -> bool:
    """Say whether a mesh is within its limit, which is higher if the states on the one before had sparse Jacobians."""
    dense, sparse = density.most_nodes
    return density.size <= (sparse if all(isinstance(s.linear.jacobian, SparseMatrix) for s in states) else dense)


def _absent_species(state: Solution[System]) -> list[Part]:
    assert isinstance(state.problem, Community)
    return [group for group in state.problem.invaders if species_in(group)]


def _spread_over(states: Sequence[Solution[System]], count: int) -> list[Solution[System]]:
    return [states[round(k)] for k in np.linspace(0, len(states) - 1, count)] if states else []


def _needs(
    density: Meshed, points: Sequence[Floats], absent: Sequence[tuple[Floats, Part]]
) -> tuple[Floats, list[Floats]]:
    """Return the largest tails and the largest roughness, among states and parts that are absent at a point."""
    tails, roughness = [density.tails(point) for point in points], [density.roughness(point) for point in points]
    for point, part in absent:
        with contextlib.suppress(Unsolved):  # a part that neither grows nor declines
            profile = density.occupancy(point, part)
            tails.append(density.tails(point, profile))
            roughness.append([_ABSENT_WEIGHT * own for own in density.roughness(profile)])
    if not tails:
        return _needs(density, [np.zeros(density.size)], [])
    return np.max(tails, axis=0), [np.max(own, axis=0) for own in zip(*roughness, strict=True)]


def _resolving(density: Meshed, tails: Floats, roughness: Sequence[Floats], tolerance: float) -> Meshed:
    """Move the cut-offs that matter, or refine what is too rough. Returns `density` itself if there is neither.

    A light tail waits until the density is resolved, since it may consist of that density's ripples.
    """
    seen = [own * ~density.is_unseen(index) for index, own in enumerate(roughness)]
    is_rough = (worst := max(own.max() for own in seen)) >= density.too_rough
    lightest = _TAIL_SHARE * max(tolerance, density.too_rough**2)
    wider = density.widened(tails > (MOST_CUT_OFF if is_rough else lightest))
    if wider is not density or not is_rough:
        return wider
    return density.refined([own >= max(density.too_rough, worst / density.roughness_range) for own in seen])


def _refined_roughest(density: Meshed, states: Sequence[Solution[System]], tolerance: float) -> Meshed:
    """Refine the roughest panels and move the cut-offs with a tail, for states that still miss the tolerance."""
    tails, roughness = _needs(density, [state.point for state in states], [])
    worst = max(float(own.max()) for own in roughness)
    least = worst / density.roughness_range if worst > _ROUNDING else 0.0
    return density.refined([own >= least for own in roughness], 2 if worst < _SMOOTH else 1).widened(tails > tolerance)


def _is_populated(density: Meshed, state: Solution[System]) -> bool:
    return any(own.any() for own in density.masses(state.point))


def _is_bounded(density: Meshed, state: Solution[System]) -> bool:
    """Say whether the cut-offs can be moved so far that they leave most of a state within them."""
    while (heavy := density.tails(state.point) > MOST_CUT_OFF).any():
        wider = density.widened(heavy)
        if wider is density or not _fits(wider, [state]) or not (moved := _solved_on(wider, density, [state])):
            return False
        density, state = wider, moved[0]
    return True


def adapted(density: Meshed, states: Sequence[Solution[System]], tolerance: float) -> Meshed:
    """Widen and refine a mesh until a sample of the states is accurate. Returns `density` itself if it is."""
    estimator, rounds = ErrorEstimator(density.equation), 0
    sample = _spread_over([state for state in states if _is_populated(density, state)], _SAMPLE_STATES)
    sample += _spread_over(list(filter(_absent_species, states)), _SAMPLE_INVASIONS)
    states = [state for state in dict.fromkeys(sample) if _is_bounded(density, state)]
    while states and rounds < _MOST_ROUNDS:
        absent = [(state.point, part) for state in states for part in _absent_species(state)]
        finer = _resolving(density, *_needs(density, [state.point for state in states], absent), tolerance)
        if finer is density:
            populated = [state for state in states if _is_populated(density, state)]
            if all(_is_resolved(estimator, state, tolerance) for state in populated):
                break
            finer = _refined_roughest(density, populated, tolerance)
        if not _fits(finer, states):
            break
        rounds += _cuts(finer) == _cuts(density)
        density, states = finer, _solved_on(finer, density, states)
    return density


def fitted_to_guess(density: Meshed, tolerance: float) -> Meshed:
    """Fit a mesh to where the descendants of the initial data would be. Returns `density` itself if it is fit."""
    everyone = frozenset(range(len(density.members)))
    for _ in range(_MOST_ROUNDS):
        guess = density.first_guess(density.mesher.usual, 1.0)
        finer = _resolving(density, *_needs(density, [], [(guess, everyone)]), tolerance)
        if finer is density or finer.size > density.most_nodes[0]:
            break
        density = finer
    return density


def refined_everywhere(density: Meshed, states: Sequence[Solution[System]]) -> Meshed:
    """Refine every piece. Returns `density` itself if there is no room for that."""
    finer = density.refined([np.ones_like(density.is_unseen(index)) for index in range(len(density.members))])
    return finer if _fits(finer, states) else density
