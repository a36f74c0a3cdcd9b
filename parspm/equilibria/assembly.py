"""Find the sets of coexisting traits that no other can invade: by a rough simulation, then by exchanging atoms."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.atoms.traits import Atom, TraitSpace
from parspm.discretisations.inputs import initial_samples, initial_scalars
from parspm.equilibria.coalition import Coalition, coalition_of
from parspm.equilibria.presence import Presence
from parspm.equilibria.system import TEST_ROUNDING, System, is_same
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import NEWTON, Solution


@dataclass(frozen=True)
class _AssemblySettings:
    #: The numbers of traits to simulate, and the multiples of the initial mass. The second grid is a fallback.
    grids: tuple[int, ...] = (33, 129)
    magnitudes: tuple[float, ...] = (1.0, 1e-3, 1e2)
    #: Every trait immigrates at this share of the usual rates, so that none is lost and the steps stay well posed.
    immigration: float = 1e-4
    #: The simulation only gives a guess. It ends after so many steps, or once no mass changes by `settled_change` in
    #: a step of `settled_step` times the usual time scale, or once the total has died out or exploded by these factors.
    most_steps: int = 60
    settled_change: float = 0.05
    settled_step: float = 300.0
    extinction: float = 1e-12
    explosion: float = 1e30
    #: A hill (the masses between two minima) with a smaller share gets no atom. If it matters, it invades later.
    least_hill: float = 0.01
    #: An atom is dropped once its mass, or its gap to the next, is below this share of its scale.
    least_amount: float = 1e-8
    #: A state that needs more exchanges is taken to be a continuum.
    most_exchanges: int = 24


_SETTINGS = _AssemblySettings()


def _simulate(system: Coalition, point: Floats) -> Floats:
    """Approach a stationary state by pseudo-transient continuation (Kelley and Keyes, 1998).

    These are linearly implicit Euler steps on the masses, which lengthen as fast as the growth of any trait allows.
    """
    model, point, step = system.model, point.copy(), 0.0
    first, variables, masses = len(model.inputs.unknown), len(model.equation.environment), model.split(point)[0]
    start, last = masses.sum(), first + len(masses)
    for _ in range(_SETTINGS.most_steps):
        rates = model.rates(point, system.owners, system.traits.parameters)[0]
        fitness, usual_rate = rates.fitness[:, 0], np.median(np.abs(rates.fitness[:, 0])) or 1.0
        # A step at most triples, and stays well below the pole that the fastest growth puts in an implicit step.
        step = 1 / max(1 / (3 * step) if step else usual_rate, 1.5 * fitness.max())
        arrivals = _SETTINGS.immigration * usual_rate * masses.mean() / masses
        matrix = -np.vstack([rates.scalars, rates.fitness])[:, 1 : 1 + last] * np.append(np.ones(first), masses)
        matrix += np.diag(
            np.concatenate([np.full(variables, 1 / step), np.zeros(first - variables), 1 / step + arrivals])
        )
        change = np.linalg.solve(matrix, np.append(rates.scalars[:, 0], fitness + arrivals))
        if not np.isfinite(change).all():
            raise Unsolved("a rate is not finite")
        shares, signs = change[first:], np.sign(point[:variables])
        keeps_sign = np.isin(list(model.equation.environment), system.presence.signed)
        if (keeps_sign & (signs * (point[:variables] + change[:variables]) < 0)).any():
            step /= 12  # to a quarter, after the next tripling
            continue
        point[:first] += change[:first]
        masses *= np.where(shares > 0, 1 + shares, 1 / (1 + np.abs(shares)))
        has_settled = np.abs(shares).max() < _SETTINGS.settled_change and step * usual_rate > _SETTINGS.settled_step
        if has_settled or not _SETTINGS.extinction < masses.sum() / start < _SETTINGS.explosion:
            break
    return point


def _peaks(traits: TraitSpace, owners: Integers, point: Floats) -> list[Atom]:
    """Gather each hill of the masses on the grid into one atom."""
    masses, positions = traits.model.split(point)
    atoms = []
    for index in range(len(traits.model.equation.species)):
        x, m = positions[owners == index], masses[owners == index]
        hills = np.append(0, np.cumsum(np.append((m[1:-1] < m[:-2]) & (m[1:-1] <= m[2:]), False)))
        for hill in range(hills[-1] + 1):
            own, top = hills == hill, int((m * (hills == hill)).argmax())
            if m[own].sum() > _SETTINGS.least_hill * masses.sum():
                end = {0: 0, len(x) - 1: 1}.get(top)
                position = np.average(x[own], weights=m[own] ** 2) if end is None else x[top]
                atoms.append(Atom(index, float(position), float(m[own].sum()), end))
    return atoms


def _exchange(system: Coalition, atoms: list[Atom], point: Floats) -> Solution[System]:
    """Apply `Coalition.changed` while a test function is positive. If Newton's method fails, drop the least atom."""
    for _ in range(_SETTINGS.most_exchanges):
        system, point = system.with_atoms(atoms, point)
        try:
            solution = NEWTON.converge(system, point)
            amounts = system.amounts @ solution.point / (np.abs(system.amounts) @ solution.scales)
        except Unsolved:
            if len(atoms) < 2:
                raise
            solution = None
            amounts = system.amounts @ point / (np.abs(system.amounts[:, :-1]) @ system.linearise(point).sizes)
        if solution is None or amounts.min(initial=1.0) < _SETTINGS.least_amount:
            atoms = system.without(point, [int(amounts.argmin())])
            continue
        tests = {test: value for test, value in system.tests(solution.point).items() if test.ends}
        worst, point = max(tests, key=tests.__getitem__), solution.point
        if tests[worst] < TEST_ROUNDING:
            return solution
        atoms = system.changed(point, worst, 1.0)
    raise Unsolved("no few traits keep all others out; the state may be a continuum")


class Assembly:
    """A search for coalitions at one value of the parameter. `failures` says why attempts came to nothing."""

    def __init__(self, traits: TraitSpace, presence: Presence, value: float, poll: Callable[[], None]) -> None:
        self._traits, self._presence, self._value, self._poll = traits, presence, value, poll
        self._known = traits.model.inputs.at(value, traits.parameters)
        self.states: list[Solution[System]] = []
        self.failures: list[str] = []

    def _scalars(self, factor: float) -> Floats:
        found = initial_scalars(self._traits.model.equation, self._known, factor)
        return np.array([*(found[name] for name in self._traits.model.inputs.unknown), self._value])

    def _add(self, solution: Solution[System]) -> None:
        if solution.problem.is_admissible(solution.point) and not any(is_same(solution, s) for s in self.states):
            self.states.append(solution)

    def run(self) -> list[Solution[System]]:
        nobody, point = coalition_of(self._traits, self._presence, [], self._scalars(0.0))
        if nobody.is_linear:
            landscape = self._traits.landscape(point, nobody.owners)
            best = landscape.peaks[int(np.argmax(landscape.heights))]
            self._add(_exchange(nobody, [Atom(best.species, best.position, 1.0, best.end)], point))
            return self.states
        with contextlib.suppress(Unsolved):
            empty = NEWTON.converge(nobody, point)
            if max(nobody.tests(empty.point).values()) < TEST_ROUNDING:
                self._add(empty)
        for cells in _SETTINGS.grids:
            for factor in _SETTINGS.magnitudes:
                self._poll()
                try:
                    self._from_everywhere(cells, factor)
                except (Unsolved, np.linalg.LinAlgError) as failure:
                    self.failures.append(str(failure))
                if self._traits.model.inputs.followed and any(s.problem.amounts.size for s in self.states):
                    break  # other states are met along the branches
            if self.states:
                break
        return self.states

    def _from_everywhere(self, cells: int, factor: float) -> None:
        """Start with a little of every trait on a grid, and `factor` times the initial mass in all."""
        traits, atoms = self._traits, []
        for index, (_, masses) in enumerate(initial_samples(traits.model.equation, self._known)):
            mass = factor * masses.sum() / cells
            atoms += [Atom(index, x, mass) for x in np.linspace(*traits.domain(index, self._value), cells).tolist()]
        grid, start = coalition_of(traits, self._presence, atoms, self._scalars(factor))
        with np.errstate(all="ignore"):
            point = _simulate(grid, start)
        if traits.model.split(point)[0].sum() > _SETTINGS.extinction * traits.model.split(start)[0].sum():
            self._add(_exchange(grid, _peaks(traits, grid.owners, point), point))
