"""Simulate a grid of traits roughly, to learn where the population gathers."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.atoms.model import AtomModel
from parspm.discretisations.atoms.traits import Atom, TraitSpace
from parspm.discretisations.atoms.windows import Interval, hull
from parspm.discretisations.inputs import initial_samples, initial_scalars
from parspm.equilibria.coalition import Coalition, coalition_of
from parspm.equilibria.presence import Presence
from parspm.equilibria.variables import Variables, variable_groups
from parspm.numerics.failure import Unsolved
from parspm.numerics.linear_solvers import SINGULAR


@dataclass(frozen=True)
class _TransientSettings:
    #: Every trait immigrates at this share of the usual rates, so that none is lost and the steps stay well posed.
    #: Whenever the masses settle, the share is cut tenfold, down to the least, so that close hills come apart.
    immigration: float = 1e-4
    least_immigration: float = 2e-8
    #: The simulation only gives a guess. It ends after so many steps, or once no amount changes by `settled_change` in
    #: a step of `settled_step` times the usual time scale, or once the total has died out or exploded by these factors.
    most_steps: int = 80
    settled_change: float = 0.05
    settled_step: float = 300.0
    extinction: float = 1e-12
    explosion: float = 1e30
    #: A hill, the masses between two minima, gets no atom below this share of all. If it matters, it invades later.
    least_hill: float = 0.01
    #: A simulation in a window is trusted if the one that it suggests is at most so many times narrower or wider.
    window_ratio: float = 4.0
    #: One round can change a window several hundredfold. If so many do not settle it, the rates have no scale.
    most_zooms: int = 6


_SETTINGS = _TransientSettings()
#: The number of traits of each species that is usually enough to simulate.
COARSE_GRID = 49


def initial_point(traits: TraitSpace, variables: Variables, value: float, factor: float) -> Floats:
    """Return the initial environment, the integrals over `factor` times the initial data, and the parameter."""
    model = traits.model
    found = initial_scalars(model.equation, model.inputs.at(value, traits.parameters), factor)
    point = np.array([*(found[name] for name in model.inputs.unknown), value])
    rows = variables.rows(frozenset().union(*variable_groups(variables.presence)))
    point[rows] = np.where(point[rows], point[rows], 1.0)  # a variable that starts at zero would stay there
    return point


def _grid(
    traits: TraitSpace, variables: Variables, value: float, cells: int, factor: float
) -> tuple[Coalition, Floats]:
    """Spread `factor` times the initial mass evenly over each window. Traits whose fitness overflows are left out."""
    model, atoms = traits.model, []
    for index, (_, masses) in enumerate(initial_samples(model.equation, model.inputs.at(value, traits.parameters))):
        mass = factor * masses.sum() / cells
        atoms += [Atom(index, x, mass) for x in np.linspace(*traits.window(index, value), cells).tolist()]
    grid, point = coalition_of(traits, variables, atoms, initial_point(traits, variables, value, factor))
    rows = zip(atoms, grid.rates(point).fitness, strict=True)
    return grid.with_atoms([atom for atom, fitness in rows if np.isfinite(fitness).all()], point)


def _without_the_dying(system: Coalition, point: Floats, largest: Floats) -> tuple[Coalition, Floats]:
    """Make those groups of variables absent that have all but vanished from their `largest` sizes."""
    variables = system.variables
    for group in variables.residents:
        rows = variables.rows(group)
        if (np.abs(point[rows]) < _SETTINGS.extinction * largest[rows]).all():
            return system.lacking(variables.absent | {group}, point)
    return system, point


def _simulate(system: Coalition, point: Floats) -> tuple[Coalition, Floats]:
    """Approach a stationary state by pseudo-transient continuation (Kelley and Keyes, 1998).

    These are linearly implicit Euler steps, which lengthen as fast as anyone's growth allows. The masses, and the
    variables that can die out, change by shares of themselves, and so stay positive.
    """
    if not len(system.owners):
        raise Unsolved("a rate is not finite")
    model, point, step = system.model, point.copy(), 0.0
    first, count, largest = len(model.inputs.unknown), len(system.variables.names), np.abs(point)
    start, last = model.split(point)[0].sum(), first + len(system.owners)
    immigration = _SETTINGS.immigration
    keeps_sign = np.isin(system.variables.names, system.variables.presence.signed)
    for _ in range(_SETTINGS.most_steps):
        variables, rates, masses = system.variables, system.rates(point), model.split(point)[0]
        rows, usual_rate = np.vstack([rates.scalars, rates.fitness]), np.median(np.abs(rates.fitness[:, 0])) or 1.0
        living = variables.rows(frozenset().union(*variables.residents))
        rows[living] /= point[living, None]
        rows[living, 1 + living] -= rows[living, 0] / point[living]
        amounts, units = np.append(living, np.arange(first, last)), np.ones(last)
        units[amounts] = point[amounts]
        # A step at most triples, and stays well below the pole that the fastest growth puts in an implicit step.
        step = 1 / max(1 / (3 * step) if step else usual_rate, 1.5 * rows[amounts, 0].max())
        arrivals = np.append(np.zeros(first), immigration * usual_rate * masses.mean() / masses)
        matrix = np.diag(system.has_inertia / step + arrivals) - rows[:, 1 : 1 + last] * units
        free, change = np.setdiff1d(np.arange(last), variables.zeros), np.zeros(last)
        try:
            change[free] = np.linalg.solve(matrix[np.ix_(free, free)], (rows[:, 0] + arrivals)[free])
        except np.linalg.LinAlgError:
            raise Unsolved(SINGULAR) from None
        if not np.isfinite(change).all():
            raise Unsolved("a rate is not finite")
        shares, moved = change[amounts], point[:last] + change
        moved[amounts] = point[amounts] * np.where(shares > 0, 1 + shares, 1 / (1 + np.abs(shares)))
        if (keeps_sign & (np.sign(point[:count]) * moved[:count] < 0)).any():
            step /= 12  # to a quarter, after the next tripling
            continue
        point[:last], largest = moved, np.maximum(largest, np.abs(point))
        system, point = _without_the_dying(system, point, largest)
        if np.abs(shares).max() < _SETTINGS.settled_change and step * usual_rate > _SETTINGS.settled_step:
            immigration /= 10
        has_settled = immigration < _SETTINGS.least_immigration
        if has_settled or not _SETTINGS.extinction < moved[first:].sum() / start < _SETTINGS.explosion:
            break
    return system, point


def _hills(grid: Coalition, point: Floats) -> list[Atom]:
    """Gather each hill of the masses on the grid into one atom."""
    masses, positions = grid.model.split(point)
    atoms = []
    for index in np.unique(grid.owners).tolist():
        x, m = positions[grid.owners == index], masses[grid.owners == index]
        ends = {end: side for side, end in enumerate(grid.traits.domain(index, point[-1]))}
        is_valley = np.zeros(len(m), bool)
        is_valley[1:-1] = (m[1:-1] < m[:-2]) & (m[1:-1] <= m[2:])
        hills = np.cumsum(is_valley)
        for hill in range(hills[-1] + 1):
            own, top = hills == hill, int((m * (hills == hill)).argmax())
            if m[own].sum() > _SETTINGS.least_hill * masses.sum():
                end = ends.get(x[top])
                position = np.average(x[own], weights=m[own] ** 2) if end is None else x[top]
                atoms.append(Atom(index, float(position), float(m[own].sum()), end))
    return atoms


def rough_state(
    traits: TraitSpace, variables: Variables, value: float, cells: int, factor: float
) -> tuple[Coalition, Floats]:
    """Guess a state, starting with a little of each of `cells` traits, and `factor` times the initial mass in all."""
    grid, start = _grid(traits, variables, value, cells, factor)
    grid, point = _simulate(grid, start)
    survives = traits.model.split(point)[0].sum() > _SETTINGS.extinction * traits.model.split(start)[0].sum()
    return grid.with_atoms(_hills(grid, point) if survives else [], point)


def _suits(window: Interval, suggested: Interval) -> bool:
    widths = window[1] - window[0], suggested[1] - suggested[0]
    return bool(np.ptp(hull([window, suggested])) <= _SETTINGS.window_ratio * min(widths))


def _zoomed(traits: TraitSpace, variables: Variables, value: float) -> Sequence[Interval]:
    """Simulate in each species' window, and move it to where the traits matter, until the windows stay as they are."""
    for _ in range(_SETTINGS.most_zooms):
        grid, point = _grid(traits, variables, value, COARSE_GRID, 1.0)
        if not grid.is_linear:
            with contextlib.suppress(Unsolved):  # rates may overflow in a wide window, but fitness can still narrow it
                grid, point = _simulate(grid, point)
        windows = [traits.window(index, value) for index in range(len(traits.model.equation.species))]
        suggested = [traits.suggested_window(point, grid.owners, k) or window for k, window in enumerate(windows)]
        if all(map(_suits, windows, suggested)):
            return suggested
        traits = TraitSpace(traits.model, traits.parameters, [value], suggested)
    raise Unsolved("the rates set no scale for the traits")


def fitted_traits(
    model: AtomModel, parameters: Mapping[str, float], presence: Presence, values: Sequence[float]
) -> TraitSpace:
    """Fit the windows to some `values` of the followed parameter, with and without the variables that can die out."""
    found, groups = [], frozenset(variable_groups(presence))
    for value in values:
        first = TraitSpace(model, parameters, [value])
        for absent in dict.fromkeys([frozenset(), groups]):
            with contextlib.suppress(Unsolved):  # the other trials, or the first guess, must do
                found.append(_zoomed(first, Variables(model.equation, presence, absent), value))
    return TraitSpace(model, parameters, values, list(map(hull, zip(*found, strict=True))))
