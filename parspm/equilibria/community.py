"""The equations of a model in which some groups (sets of species or variables that vanish together) are absent."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.balance import Balance, Population, species_in
from parspm.equilibria.conservation import is_imbalance
from parspm.equilibria.presence import Presence
from parspm.equilibria.sampling import Group
from parspm.equilibria.system import INVASION, Junction, System, TestFunction
from parspm.measures import Measure
from parspm.numerics.continuation import Departure
from parspm.numerics.failure import Unsolved
from parspm.numerics.matrices import plus_product, scaled, with_identity_at
from parspm.numerics.problem import Linearised
from parspm.numerics.spectra import Spectrum


@dataclass(frozen=True, eq=False)
class Invasion:
    """`gain` has the sign of a rare group's growth rate, and `direction` is its composition, as a change of a point."""

    gain: float
    direction: Floats


def _as_index(rows: Integers) -> Integers | slice:
    """Return consecutive rows as a slice, which indexes several times as fast."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows


class Community(System):
    """A balance with some groups absent. A resident's equations are per capita, so it cannot be 0 in a solution.

    The `residents` are the groups that are present but could vanish, and the `invaders` are those that are absent.
    """

    def __init__(self, balance: Balance, presence: Presence, absent: frozenset[Group]) -> None:
        self.balance, self.presence, self.absent = balance, presence, absent
        self.residents = [g for g in presence.groups if g not in absent and presence.can_lack(absent | {g})]
        self.invaders = [group for group in presence.groups if group in absent]
        self.amounts = np.array([self.amount_weights(group) for group in self.residents]).reshape(-1, balance.size)
        self._resident_rows = [_as_index(balance.rows(group)) for group in self.residents]
        variables, missing = balance.equation.environment, frozenset().union(*absent)
        self.present: Group = frozenset([*range(len(balance.members)), *variables]) - missing
        #: Equal for systems with the same residents, on the same sides of zero.
        self.pattern = absent, tuple(presence.signs[name] for name in variables if name in self.present)
        zero_symbols = presence.samples.zero_symbols(missing)
        integrals = [k for k in balance.integrals(missing) if balance.inputs.unknown[k] in zero_symbols]
        self.zeros = np.append(integrals, balance.rows(missing)).astype(np.int64)
        self._imbalances = frozenset(filter(is_imbalance, variables))
        self._species_rows = balance.rows(species_in(self.present))
        self._finer: Community | None = None
        self._invasions: dict[Group, tuple[bytes, Invasion]] = {}
        self._may_cross_zero = [
            k for k, name in enumerate(variables) if not any(name in group for group in presence.groups)
        ]

    def lacking(self, absent: frozenset[Group]) -> Self:
        """Return the community of the same model in which these groups are absent."""
        return type(self)(self.balance, self.presence, absent)

    def with_arrival_of(self, group: Group) -> Self:
        """Return the community that also has this group, and all that it gives rise to."""
        return self.lacking(self.presence.after_arrival(self.absent, group))

    def arrivals(self, point: Floats, group: Group) -> list[Departure[Self]]:
        """List the ways for an absent group to appear. Variables of either sign have two."""
        sizes, direction = self.linearise(point).sizes, self.invasion(point, group).direction
        after = self.with_arrival_of(group)
        found = [Departure(after, point, direction, self.amount_weights(group), sizes)]
        if self.presence.has_either_sign(group):
            opposite = type(self)(self.balance, self.presence.mirrored(group), after.absent)
            found.append(Departure(opposite, point, -direction, opposite.amount_weights(group), sizes))
        return found

    def discretised_by(self, balance: Balance) -> Self:
        """Return the same community in another discretisation."""
        return type(self)(balance, self.presence, self.absent)

    def rows(self, group: Group) -> Integers:
        """Return the indices of a group's unknowns."""
        return self.balance.rows(group)

    def amount_weights(self, group: Group) -> Floats:
        """Return the weights that sum a group's amount. Only its species count, if it has any, since units differ."""
        weights, species = np.zeros(self.balance.size), species_in(group)
        for member in species or group:
            sign = self.presence.signs[member] if isinstance(member, str) else 1.0
            weights[self.balance.rows(frozenset([member]))] = sign
        return weights

    def emptied(self, point: Floats) -> Floats:
        """Return the point with zeros for all who are absent, and for their integrals."""
        point = point.copy()
        point[self.zeros] = 0.0
        return point

    def equations(self, point: Floats) -> Linearised:
        whole, zeros = self.balance.conditions(point), self.zeros
        residual, sizes = whole.residual.copy(), whole.sizes.copy()
        if np.count_nonzero(residual[zeros]):
            raise Unsolved("someone who is taken to be absent would arise")
        factors, shares = np.ones(len(residual)), np.zeros((len(residual), len(self.residents)))
        for k, (rows, weights) in enumerate(zip(self._resident_rows, self.amounts, strict=True)):
            if not (amount := weights.dot(point)):
                raise Unsolved("a resident has vanished")
            factors[rows] = 1 / amount
            residual[rows] = shares[rows, k] = residual[rows] / amount
        jacobian = scaled(plus_product(whole.jacobian, shares, -self.amounts), factors)
        if len(zeros):
            jacobian, residual[zeros] = with_identity_at(jacobian, zeros), point[zeros]
        count = len(self.balance.equation.environment)
        sizes[:count] = np.abs(point[:count])
        gross, rows = np.zeros(len(residual)), self._species_rows
        gross[rows] = self.balance.turnover * np.abs(factors[rows] * point[rows])
        return Linearised(residual, jacobian, sizes, gross, whole.source).sized_to_cross_zero(self._may_cross_zero)

    def magnitudes(self, point: Floats, sizes: Floats) -> Floats:
        """Use the masses themselves: one in a narrow panel has fast rates, but is far below the size that all share."""
        magnitudes = sizes.copy()
        for members in self.balance.members:
            magnitudes[members] = np.abs(point[members])
        return magnitudes

    def is_admissible(self, point: Floats) -> bool:
        balance = self.balance
        for amounts in (balance.lumped(point, index) for index in range(len(balance.members))):
            if -np.minimum(amounts, 0).sum() > balance.undershoot * np.abs(amounts).sum():
                return False
        return self.presence.keeps_signs(point, self.linearise(point).sizes) and super().is_admissible(point)

    def invasion(self, point: Floats, group: Group) -> Invasion:
        """Say whether and how an absent group would grow when rare."""
        key = point.tobytes()  # the search asks about one state several times, which is costly on a large mesh
        if group not in self._invasions or self._invasions[group][0] != key:
            self._invasions[group] = key, self._invasion(point, group)
        return self._invasions[group][1]

    def _invasion(self, point: Floats, group: Group) -> Invasion:
        """Find the leading eigenpair of the group's block of the Jacobian, after eliminating the integrals."""
        balance, rows, pencil = self.balance, self.balance.rows(group), self.balance.pencil(point, group)
        try:
            root, vector = balance.leading_mode(point, group, pencil)
        except Unsolved as failure:
            raise Unsolved(f"the growth of {self.presence.label(group)} when rare is not found, as {failure}") from None
        direction, amount = np.zeros(balance.size), self.amount_weights(group)[rows] @ vector
        direction[np.append(rows, balance.integrals(group))] = pencil.completed((vector / (amount or 1.0)).real)
        is_neutral = bool(species_in(group)) and abs(root.real) < balance.rounding(pencil)
        return Invasion(0.0 if is_neutral else float(root.real), direction)

    def tests(self, point: Floats) -> dict[TestFunction, float]:
        groups = enumerate(self.presence.groups)
        return {
            TestFunction(INVASION, k): self.invasion(point, group).gain for k, group in groups if group in self.absent
        }

    def departures(self, point: Floats, test: TestFunction) -> list[Departure[System]]:
        return list(self.arrivals(point, self.presence.groups[test.index]))

    def junction(self, point: Floats, vanishing: Sequence[int]) -> Junction:
        lost = self.residents[vanishing[0]]
        absent = self.absent | {self.residents[k] for k in vanishing}
        for group in self.presence.groups:  # those that only the lost ones kept going
            is_freed = group not in absent and group not in self.residents and self.presence.can_lack(absent | {group})
            if is_freed and self.invasion(self.lacking(absent | {group}).emptied(point), group).gain < 0:
                absent |= {group}
        system = self.lacking(absent)
        return Junction(system, system.emptied(point), TestFunction(INVASION, self.presence.groups.index(lost)))

    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        # An absent group's other eigenvalues would need negative numbers of it.
        growth_rates = [self.balance.growth_when_rare(point, group) for group in self.invaders]
        changing = self.present - self._imbalances
        return self.balance.spectrum(point, changing, near, len(self._imbalances)).joined(growth_rates)

    def root_near(self, point: Floats, guess: complex) -> complex:
        return self.balance.root_near(point, self.present - self._imbalances, guess)

    def population(self, point: Floats) -> Population:
        return self.balance.population(point)

    def measures(self, point: Floats) -> Sequence[Measure]:
        return self.balance.measures(point)

    def defect(self, point: Floats, test: TestFunction | None = None) -> float:
        arriving = (group for k, group in enumerate(self.presence.groups) if test == TestFunction(INVASION, k))
        return self.balance.defect(point, self.present.union(*arriving))

    def intermediate(self, point: Floats) -> list[tuple[System, Floats]]:
        return [(self.discretised_by(balance), moved) for balance, moved in self.balance.intermediate(point)]

    def finer(self, point: Floats) -> tuple[System, Floats]:
        balance, moved = self.balance.finer(point)
        if not self._finer or self._finer.balance is not balance:
            self._finer = self.discretised_by(balance)
        return self._finer, moved
