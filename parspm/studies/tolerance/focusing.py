"""Give finer first cells to the states where the mass of a species that neither moves nor breeds ends up."""

import math

import numpy as np

from parspm.arrays import Floats
from parspm.model.equation import Equation
from parspm.model.scales import NEGLIGIBLE_MASS
from parspm.solver.settings import Mesh, Settings
from parspm.solver.setup.first_cells import subdivided, with_cuts
from parspm.studies.tolerance.constants import FOCUS
from parspm.studies.tolerance.trials import Resolution, Trials


def focus(equation: Equation, settings: Settings, trials: Trials, size: Resolution) -> None:
    """Split the cells of `trials.mesh`. Selection can make a peak that is far narrower than a cell of any level."""
    everyone = range(len(equation.species))
    fixed = [settings.variant.fixes_positions(equation, index) or equation.has_grid(index) for index in everyone]
    # The mesh has edges for each species and each axis in turn. These are the indices of those that may be split.
    lines = [k for k, edges in enumerate(trials.mesh.edges) if fixed[k // equation.axes] and edges is not None]

    def shares() -> Floats:
        final, found = trials.outcome(size, in_full=False).measures(), []
        for k in lines:
            measure = final[k // equation.axes]
            masses = np.histogram(measure.coordinates[k % equation.axes], _edges(trials, k), weights=measure.masses)[0]
            found.append(masses / (measure.mass if measure.mass > NEGLIGIBLE_MASS else math.inf))
        return np.concatenate(found)

    first_widths = {k: np.diff(_edges(trials, k)).min() for k in lines}
    while lines:
        edges, remaining = list(trials.mesh.edges), trials.remembered("shares", size, shares)
        for index in lines:
            own = _edges(trials, index)
            is_heavy, remaining = remaining[: len(own) - 1] > FOCUS.max_share, remaining[len(own) - 1 :]
            is_split = np.convolve(is_heavy, np.ones(3))[1:-1] > 0
            is_split &= np.diff(own) > FOCUS.narrowest * np.maximum(np.abs(own[1:]), first_widths[index])
            edges[index] = with_cuts(own, subdivided(own, FOCUS.parts)[:-1].reshape(-1, FOCUS.parts)[is_split].ravel())
        if all(len(_edges(trials, index)) == np.size(edges[index]) for index in lines):  # type: ignore[arg-type]
            return
        trials.mesh = Mesh(trials.mesh.grid, tuple(edges))


def _edges(trials: Trials, index: int) -> Floats:
    edges = trials.mesh.edges[index]
    assert edges is not None
    return edges
