"""The system for a balance in which some groups are absent and the others are present."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.balance import Balance
from parspm.equilibria.newton import widened
from parspm.equilibria.presence import Group, Presence
from parspm.equilibria.system import (
    INVASION,
    Departure,
    Landing,
    Linearised,
    Population,
    Spectrum,
    System,
    Test,
    Unsolved,
)
from parspm.measures import Measure


@dataclass(frozen=True, eq=False)
class Invasion:
    """`gain` has the sign of a rare group's growth rate, and `direction` is its make-up as a change of the point."""

    gain: float
    direction: Floats


def _as_index(rows: Integers) -> Integers | slice:
    """A slice is several times as quick."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows


class Community(System):
    """A present group's conditions are taken per head, which rules out the solution without it."""

    def __init__(self, balance: Balance, presence: Presence, absent: frozenset[Group]) -> None:
        self.balance, self.presence, self.absent = balance, presence, absent
        self.pattern = absent
        self.residents = [g for g in presence.groups if g not in absent and presence.can_lack(absent | {g})]
        self.amounts = np.array([self.gauge(group) for group in self.residents]).reshape(-1, balance.size)
        self._resident_rows = [_as_index(balance.rows(group)) for group in self.residents]
        variables, missing = balance.equation.environment, frozenset().union(*absent)
        self.present: Group = frozenset([*range(len(balance.members)), *variables]) - missing
        empty = missing | presence.dependants(missing)
        self.zeros = np.append(balance.integrals(empty), balance.rows(empty))
        self._gross = np.zeros(balance.size - 1)
        for group in self.residents:
            self._gross[balance.rows(frozenset(m for m in group if isinstance(m, int)))] = balance.turnover
        self._last: tuple[bytes, Linearised] | None = None
        self._finer: Community | None = None
        self._invasions: dict[Group, tuple[bytes, Invasion]] = {}
        self._free = [k for k, name in enumerate(variables) if not any(name in group for group in presence.groups)]

    def lacking(self, absent: frozenset[Group]) -> "Community":
        return type(self)(self.balance, self.presence, absent)

    def gauge(self, group: Group) -> Floats:
        """The group's amount: that of its species if it has any, since other members have other units."""
        gauge, species = np.zeros(self.balance.size), frozenset(m for m in group if isinstance(m, int))
        for member in species or group:
            gauge[self.balance.rows(frozenset([member]))] = (
                self.presence.signs[member] if isinstance(member, str) else 1.0
            )
        return gauge

    def emptied(self, point: Floats) -> Floats:
        point = point.copy()
        point[self.zeros] = 0.0
        return point

    def linearise(self, point: Floats) -> Linearised:
        if not self._last or self._last[0] != point.tobytes():
            self._last = point.tobytes(), self._linearised(point)
        return self._last[1]

    def _linearised(self, point: Floats) -> Linearised:
        whole, zeros = self.balance.conditions(point), self.zeros
        residual, jacobian, sizes = whole.residual.copy(), whole.jacobian.copy(), whole.sizes.copy()
        if np.count_nonzero(residual[zeros]):
            raise Unsolved("someone who is taken to be absent would arise")
        for rows, gauge in zip(self._resident_rows, self.amounts, strict=True):
            if not (amount := gauge.dot(point)):
                raise Unsolved("a resident has vanished")
            residual[rows] = shares = residual[rows] / amount
            jacobian[rows] = (jacobian[rows] - shares[:, None] * gauge) / amount
        if len(zeros):
            jacobian[zeros], jacobian[:, zeros], residual[zeros] = 0.0, 0.0, point[zeros]
            jacobian[zeros, zeros] = 1.0
        count = len(self.balance.equation.environment)
        sizes[:count] = np.abs(point[:count])
        return widened(Linearised(residual, jacobian, sizes, self._gross, whole.source), self._free)

    def is_admissible(self, point: Floats) -> bool:
        balance, presence = self.balance, self.presence
        for amounts in (balance.lumped(point, index) for index in range(len(balance.members))):
            if -np.minimum(amounts, 0).sum() > balance.undershoot * np.abs(amounts).sum():
                return False
        sizes = self.linearise(point).sizes
        places = {name: balance.inputs.unknown.index(name) for name in presence.signed}
        keeps_signs = all(presence.signs[name] * point[k] >= -1e-9 * sizes[k] for name, k in places.items())
        return keeps_signs and super().is_admissible(point)

    def invasion(self, point: Floats, group: Group) -> Invasion:
        key = point.tobytes()  # the search asks about one state several times, which is costly on a large mesh
        if group not in self._invasions or self._invasions[group][0] != key:
            self._invasions[group] = key, self._invasion(point, group)
        return self._invasions[group][1]

    def _invasion(self, point: Floats, group: Group) -> Invasion:
        """From the group's block of the Jacobian, with the integrals that it changes at once eliminated."""
        balance, rows = self.balance, self.balance.rows(group)
        jacobian = balance.conditions(point).jacobian
        integrals = balance.integrals(group)
        block, seen = jacobian[rows[:, None], rows], jacobian[integrals[:, None], rows]
        if len(integrals):
            seen[:] = np.linalg.solve(-jacobian[integrals[:, None], integrals], seen)
            block += jacobian[rows[:, None], integrals] @ seen
        if not np.isfinite(block).all():
            raise Unsolved(f"the growth of {self.presence.label(group)} when rare is not finite")
        roots, vectors = np.linalg.eig(block) if len(block) > 1 else (block[0], np.ones((1, 1)))
        leading = roots.real.argmax()
        direction = np.zeros(balance.size)
        direction[rows] = (vectors[:, leading] / (self.gauge(group)[rows] @ vectors[:, leading] or 1.0)).real
        direction[integrals] = seen @ direction[rows]
        gain = float(roots[leading].real)
        is_neutral = any(isinstance(member, int) for member in group) and abs(gain) < balance.rounding(block)
        return Invasion(0.0 if is_neutral else gain, direction)

    def tests(self, point: Floats) -> dict[Test, float]:
        groups = enumerate(self.presence.groups)
        return {Test(INVASION, k): self.invasion(point, group).gain for k, group in groups if group in self.absent}

    def departures(self, point: Floats, test: Test) -> list[Departure]:
        group = self.presence.groups[test.index]
        system = self.lacking(self.presence.after_arrival(self.absent, group))
        sizes = self.linearise(point).sizes
        return [Departure(system, point, self.invasion(point, group).direction, self.gauge(group), sizes)]

    def landing(self, point: Floats, vanishing: Sequence[int]) -> Landing:
        lost = self.residents[vanishing[0]]
        absent = self.absent | {self.residents[k] for k in vanishing}
        for group in self.presence.groups:  # those that only the lost ones kept going
            is_freed = group not in absent and group not in self.residents and self.presence.can_lack(absent | {group})
            if is_freed and self.invasion(self.lacking(absent | {group}).emptied(point), group).gain < 0:
                absent |= {group}
        system = self.lacking(absent)
        return Landing(system, system.emptied(point), Test(INVASION, self.presence.groups.index(lost)))

    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        invaders = [self.balance.growth_when_rare(point, g) for g in self.presence.groups if g in self.absent]
        return self.balance.spectrum(point, self.present, near).with_invaders(invaders)

    def root_near(self, point: Floats, guess: complex) -> complex:
        return self.balance.root_near(point, self.present, guess)

    def population(self, point: Floats) -> Population:
        return self.balance.population(point)

    def measures(self, point: Floats) -> Sequence[Measure]:
        return self.balance.measures(point)

    def defect(self, point: Floats, test: Test | None = None) -> float:
        arriving = (group for k, group in enumerate(self.presence.groups) if test == Test(INVASION, k))
        return self.balance.defect(point, self.present.union(*arriving))

    def finer(self, point: Floats) -> tuple[System, Floats]:
        balance, moved = self.balance.finer(point)
        if not self._finer or self._finer.balance is not balance:
            self._finer = type(self)(balance, self.presence, self.absent)
        return self._finer, moved
