"""Fit a mesh to the states that have been found on it."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from parspm.discretisations.galerkin.meshed import Meshed
from parspm.equilibria.community import Community
from parspm.equilibria.findings import Judge
from parspm.equilibria.newton import Solution, converge
from parspm.equilibria.system import Unsolved

_MOST_STATES, _MOST_ROUNDS = 6, 40


def _is_accurate(judge: Judge, state: Solution) -> bool:
    try:
        judge.state(state)
    except Unsolved:
        return False
    return True


def _on(finer: Meshed, density: Meshed, states: Sequence[Solution]) -> list[Solution]:
    found = []
    for state in states:
        assert isinstance(state.system, Community)
        system = type(state.system)(finer, state.system.presence, state.system.absent)
        with contextlib.suppress(Unsolved):  # a state that the rougher mesh made up
            found.append(converge(system, density.moved(state.point, finer)))
    return found


def adapted(density: Meshed, states: Sequence[Solution], judge: Judge, pulse: Callable[[], None]) -> Meshed:
    """Refine the roughest pieces until some of the states are accurate. The same density if they already are."""
    states = [state for state in states if any(state.point[members].any() for members in density.members)]
    states = [states[k] for k in np.unique(np.linspace(0, len(states) - 1, _MOST_STATES).round().astype(int)) if states]
    for _ in range(_MOST_ROUNDS):
        pulse()
        if not states:
            break
        roughness = density.roughness([state.point for state in states])
        seen = [own * ~density.is_unseen(index) for index, own in enumerate(roughness)]
        if max(own.max() for own in seen) >= density.too_rough:
            roughness = seen
        elif all(_is_accurate(judge, state) for state in states):
            break
        worst = max(float(own.max()) for own in roughness)
        # Where no panel stands out, the error is in a kernel's quadrature or in a rate.
        finer = density.refined(
            [own >= (worst / 30 if worst > 1e-11 else 0.0) for own in roughness], 1 + (worst < 1e-9)
        )
        if finer.size > density.most_nodes:
            break
        density, states = finer, _on(finer, density, states)
    return density


def doubled(density: Meshed) -> Meshed:
    """With every piece refined, if there is room for that."""
    finer = density.refined([np.ones_like(density.is_unseen(index)) for index in range(len(density.members))])
    return finer if finer.size <= density.most_nodes else density
