"""Find the coalitions that no trait can invade: by a short, rough simulation, and then by exchanging atoms."""

import contextlib
from collections.abc import Callable

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.atoms.coalition import Coalition, coalition_of
from parspm.equilibria.atoms.traits import Atom, Traits
from parspm.equilibria.inputs import initial_samples, initial_scalars
from parspm.equilibria.newton import Solution, converge, is_same
from parspm.equilibria.system import Unsolved

_GRIDS, _MAGNITUDES = (33, 129), (1.0, 1e-3, 1e2)
_MOST_STEPS, _MOST_EXCHANGES = 60, 24
# Every trait immigrates at this share of the fastest rates, so that none is lost and the steps stay well posed.
_TRICKLE = 1e-4
_NO_ATOMS = np.empty(0, np.int64)


def _simulate(system: Coalition, point: Floats) -> Floats:
    """Linearly implicit Euler steps on the masses, which lengthen as fast as growth allows."""
    model, point, step = system.model, point.copy(), 0.0
    first, variables, masses = len(model.inputs.unknown), len(model.equation.environment), model.split(point)[0]
    start, last = masses.sum(), first + len(masses)
    for _ in range(_MOST_STEPS):
        rates = model.rates(point, system.owners, system.traits.parameters)[0]
        fitness, pace = rates.fitness[:, 0], np.median(np.abs(rates.fitness[:, 0])) or 1.0
        step = 1 / max(1 / (3 * step) if step else pace, 1.5 * fitness.max())
        arrivals = _TRICKLE * pace * masses.mean() / masses
        matrix = -np.vstack([rates.scalars, rates.fitness])[:, 1 : 1 + last] * np.append(np.ones(first), masses)
        matrix += np.diag(
            np.concatenate([np.full(variables, 1 / step), np.zeros(first - variables), 1 / step + arrivals])
        )
        change = np.linalg.solve(matrix, np.append(rates.scalars[:, 0], fitness + arrivals))
        if not np.isfinite(change).all():
            raise Unsolved("a rate is not finite")
        shares, signs = change[first:], np.sign(point[:variables])
        keeps_sign = np.isin(list(model.equation.environment), system.traits.presence.signed)
        if (keeps_sign & (signs * (point[:variables] + change[:variables]) < 0)).any():
            step /= 12
            continue
        point[:first] += change[:first]
        masses *= np.where(shares > 0, 1 + shares, 1 / (1 + np.abs(shares)))
        if (np.abs(shares).max() < 0.05 and step * pace > 300) or not 1e-12 < masses.sum() / start < 1e30:
            break
    return point


def _peaks(traits: Traits, owners: Integers, point: Floats) -> list[Atom]:
    """An atom for each hill of the masses on the grid."""
    masses, positions = traits.model.split(point)
    atoms = []
    for index in range(len(traits.model.equation.species)):
        x, m = positions[owners == index], masses[owners == index]
        hills = np.append(0, np.cumsum(np.append((m[1:-1] < m[:-2]) & (m[1:-1] <= m[2:]), False)))
        for hill in range(hills[-1] + 1):
            own, top = hills == hill, int((m * (hills == hill)).argmax())
            if m[own].sum() > 0.01 * masses.sum():
                end = {0: 0, len(x) - 1: 1}.get(top)
                position = np.average(x[own], weights=m[own] ** 2) if end is None else x[top]
                atoms.append(Atom(index, float(position), float(m[own].sum()), end))
    return atoms


def _exchange(traits: Traits, atoms: list[Atom], point: Floats) -> Solution:
    """Add, split and free atoms while a test asks for it. If the conditions cannot be met, take the least away."""
    for _ in range(_MOST_EXCHANGES):
        system, point = coalition_of(traits, atoms, point)
        try:
            solution = converge(system, point)
            amounts = system.amounts @ solution.point / (np.abs(system.amounts) @ solution.scales)
        except Unsolved:
            if len(atoms) < 2:
                raise
            solution, amounts = (
                None,
                system.amounts @ point / (np.abs(system.amounts[:, :-1]) @ system.linearise(point).sizes),
            )
        if solution is None or amounts.min(initial=1.0) < 1e-8:
            atoms = system.without(point, [int(amounts.argmin())])
            continue
        tests = {test: value for test, value in system.tests(solution.point).items() if test.ends}
        worst, point = max(tests, key=tests.__getitem__), solution.point
        if tests[worst] < 1e-9:
            return solution
        atoms = system.changed(point, worst, 1.0)
    raise Unsolved("no few traits keep all others out; the state may be a continuum")


class Assembly:
    """`failures` says why attempts came to nothing, for when none succeeds."""

    def __init__(self, traits: Traits, value: float, pulse: Callable[[], None]) -> None:
        self._traits, self._value, self._pulse = traits, value, pulse
        self._known = traits.model.inputs.at(value, traits.parameters)
        self.states: list[Solution] = []
        self.failures: list[str] = []

    def _scalars(self, factor: float) -> Floats:
        found = initial_scalars(self._traits.model.equation, self._known, factor)
        return np.array([*(found[name] for name in self._traits.model.inputs.unknown), self._value])

    def _add(self, solution: Solution) -> None:
        if solution.system.is_admissible(solution.point) and not any(is_same(solution, s) for s in self.states):
            self.states.append(solution)

    def run(self) -> list[Solution]:
        nobody, point = coalition_of(self._traits, [], self._scalars(0.0))
        if nobody.is_linear:
            landscape = self._traits.landscape(point, _NO_ATOMS)
            best = landscape.peaks[int(np.argmax(landscape.heights))]
            self._add(_exchange(self._traits, [Atom(best.species, best.position, 1.0, best.end)], point))
            return self.states
        with contextlib.suppress(Unsolved):
            empty = converge(nobody, point)
            if max(nobody.tests(empty.point).values()) < 1e-9:
                self._add(empty)
        for cells in _GRIDS:
            for factor in _MAGNITUDES:
                self._pulse()
                try:
                    self._from_everywhere(cells, factor)
                except (Unsolved, np.linalg.LinAlgError) as failure:
                    self.failures.append(str(failure))
                if self._traits.model.inputs.followed and any(s.system.amounts.size for s in self.states):
                    break  # other states are met along the branches
            if self.states:
                break
        return self.states

    def _from_everywhere(self, cells: int, factor: float) -> None:
        traits, atoms = self._traits, []
        for index, (_, masses) in enumerate(initial_samples(traits.model.equation, self._known)):
            mass = factor * masses.sum() / cells
            atoms += [Atom(index, x, mass) for x in np.linspace(*traits.domain(index, self._value), cells).tolist()]
        grid, start = coalition_of(traits, atoms, self._scalars(factor))
        with np.errstate(all="ignore"):
            point = _simulate(grid, start)
        if traits.model.split(point)[0].sum() > 1e-12 * traits.model.split(start)[0].sum():
            self._add(_exchange(traits, _peaks(traits, grid.owners, point), point))
