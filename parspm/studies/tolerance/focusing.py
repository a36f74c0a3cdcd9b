"""Give finer first cells to the states where the mass of a species that neither moves nor breeds ends up."""

import math

import numpy as np

from parspm.arrays import Floats
from parspm.model.equation import Equation
from parspm.solver.planning.step_doubling import FAINT
from parspm.solver.settings import Mesh, Settings
from parspm.solver.setup.first_cells import subdivided, with_cuts
from parspm.studies.tolerance.trials import Resolution, Trials

_MOST_ROUNDS, _PARTS = 16, 4
# A cell that ends with more than this share of its species is split, and its neighbours with it.
_HEAVY = 0.2


def focus(equation: Equation, settings: Settings, trials: Trials, size: Resolution) -> None:
    """Selection can gather a population into a peak far narrower than any first cell, at every level alike."""
    everyone = range(len(equation.species))
    fixed = [settings.variant.fixes_positions(equation, index) or equation.has_grid(index) for index in everyone]
    watched = [k for k, edges in enumerate(trials.mesh.edges) if fixed[k // equation.axes] and edges is not None]

    def shares() -> Floats:
        final, found = trials.outcome(size, watched=False).measures(), []
        for k in watched:
            measure = final[k // equation.axes]
            masses = np.histogram(measure.coordinates[k % equation.axes], _edges(trials, k), weights=measure.masses)[0]
            found.append(masses / (measure.mass if measure.mass > FAINT else math.inf))
        return np.concatenate(found)

    for _ in range(_MOST_ROUNDS if watched else 0):
        edges, remaining = list(trials.mesh.edges), trials.remembered("shares", size, shares)
        for index in watched:
            own = _edges(trials, index)
            is_heavy, remaining = remaining[: len(own) - 1] > _HEAVY, remaining[len(own) - 1 :]
            is_split = np.convolve(is_heavy, np.ones(3))[1:-1] > 0
            is_split &= np.diff(own) > 1e-9 * np.abs(own[1:])
            edges[index] = with_cuts(own, subdivided(own, _PARTS)[:-1].reshape(-1, _PARTS)[is_split].ravel())
        if all(len(_edges(trials, index)) == np.size(edges[index]) for index in watched):  # type: ignore[arg-type]
            return
        trials.mesh = Mesh(trials.mesh.grid, tuple(edges))


def _edges(trials: Trials, index: int) -> Floats:
    edges = trials.mesh.edges[index]
    assert edges is not None
    return edges
