"""Read from a model's formulas which species and environment variables stay at zero once they are there."""

import functools
import itertools
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate, substitute
from parspm.model.intervals import bounds_of
from parspm.model.states import STATE, X

#: A species' index, or an environment variable's name.
Member = int | str
Group = frozenset[Member]

# Formulas are tried at so many samples, which range up to so many powers of ten from the initial values.
_SAMPLES, _DECADES = 48, 15
# A formula may be undefined at some samples, but vanishes only if this share of them says so.
_LEAST_DEFINED = 0.25
# All sets of up to this many members are tried as groups. Larger groups are found only as whole life cycles.
_LARGEST_GROUP = 4
# Rounding may give a variable the wrong sign by this share of its size.
_SIGN_ROUNDING = 1e-9


class Presence:
    """Knows who can be absent. `groups` are the smallest sets that can be so together, such as a larva and its adult.

    A formula counts as zero if it is exactly that at many random values, over many orders of magnitude, of all else.
    """

    def __init__(self, equation: Equation, parameters: Mapping[str, Any]) -> None:
        """The followed parameter is given as the two ends of its range."""
        self._equation, random = equation, np.random.default_rng(0)
        self._values = {
            name: random.uniform(value[0], value[1], _SAMPLES) if isinstance(value, tuple) else value
            for name, value in parameters.items()
        }
        starts = {name: np.mean(evaluate(v.initial, self._values)) for name, v in equation.environment.items()}
        self.signs = {name: -1.0 if start < 0 else 1.0 for name, start in starts.items()}
        for name in (*equation.environment, *equation.observables):
            spread = random.uniform(-1, 1, _SAMPLES) * np.linspace(1, _DECADES, _SAMPLES)
            self._values[name] = self.signs.get(name, 1.0) * (abs(starts.get(name, 0)) or 1.0) * 10**spread
        self._values["t"] = 0.0
        self.stays_absent = functools.cache(self._stays_absent)
        self.groups = self._groups()
        #: The environment variables that never change their sign.
        self.signed = [name for name in equation.environment if self._keeps_sign(name)]

    def keeps_signs(self, point: Floats, sizes: Floats) -> bool:
        """Say whether a point, which begins with the environment, gives each signed variable its proper sign."""
        signed = [(k, name) for k, name in enumerate(self._equation.environment) if name in self.signed]
        return all(self.signs[name] * point[k] >= -_SIGN_ROUNDING * sizes[k] for k, name in signed)

    def _without(self, absent: Set[Member]) -> dict[str, Any]:
        zero = [name for name, observable in self._equation.observables.items() if observable.species in absent]
        return self._values | dict.fromkeys([*zero, *(name for name in absent if isinstance(name, str))], 0.0)

    def _keeps_sign(self, name: str) -> bool:
        rates = evaluate(self._equation.environment[name].rate, self._without({name}))
        return not np.any(self.signs[name] * rates < 0)

    def _vanishes(self, formula: Expr, values: Mapping[str, Any], species: int | None = None) -> bool:
        bounds = self._bounds(formula, values, species)
        return bool(np.mean(bounds == 0) > _LEAST_DEFINED and not np.any(np.abs(bounds) > 0))

    def _bounds(self, formula: Expr, values: Mapping[str, Any], species: int | None) -> Floats:
        """Bound a formula over a species' domain, at each sample, by interval arithmetic."""
        states = () if species is None else self._equation.species[species].states
        ends = np.broadcast_arrays(*(evaluate(end, values) for s in states if s.name for end in s.domain)) or [0.0]
        # Bounds take each use of a symbol by itself, so one symbol over the widest range stands for all states.
        formula = substitute(formula, dict.fromkeys(STATE.owns[1:], X))
        low, high = np.nan_to_num([np.min(ends, axis=0), np.max(ends, axis=0)])
        return np.array(np.broadcast_arrays(*bounds_of(formula, values, STATE.own, low, high)))

    def _stays_absent(self, absent: Group) -> bool:
        """Say whether nothing gives rise to these members while all of them are at zero."""
        equation, values = self._equation, self._without(absent)
        for index, species in enumerate(equation.species):
            sources = [one.rate for one in species.immigration] if index in absent else []
            if index not in absent:
                sources += [birth.rate for i, birth in equation.channels if i == index and birth.into in absent]
            if not all(self._vanishes(rate, values, index) for rate in sources):
                return False
        return all(self._vanishes(equation.environment[name].rate, values) for name in absent if isinstance(name, str))

    def _groups(self) -> list[Group]:
        """Find the groups in rounds. A later one, such as their mutant, can be absent only if earlier ones are."""
        species = range(len(self._equation.species))
        groups: list[Group] = []
        while True:
            taken: Group = frozenset().union(*groups)
            free: list[Member] = [member for member in (*species, *self._equation.environment) if member not in taken]
            candidates = [
                frozenset(chosen)
                for count in range(1, min(len(free), _LARGEST_GROUP) + 1)
                for chosen in itertools.combinations(free, count)
            ]
            found: list[Group] = []
            for group in sorted([*candidates, *self._life_cycles(taken)], key=len):
                is_new = all(map(group.isdisjoint, found)) and (not taken or self._breeds(group))
                if is_new and self.stays_absent(taken | group):
                    found.append(group)
            if not found:
                return groups
            groups += found

    def _life_cycles(self, taken: Group) -> list[Group]:
        """List each species together with all its ancestors, however many stages those are."""
        cycles: list[Group] = []
        for index in set(range(len(self._equation.species))) - taken:
            members: set[Member] = {index}
            for _ in self._equation.species:
                members |= {source for source, birth in self._equation.channels if birth.into in members}
            cycles.append(frozenset(members - taken))
        return cycles

    def _breeds(self, group: Group) -> bool:
        return any(source in group and birth.into in group for source, birth in self._equation.channels)

    def dependants(self, absent: Group) -> Group:
        """Find the species in no group that die out without these members, as the recovered do without the infected."""
        values, grouped = self._without(absent), frozenset().union(*self.groups)
        found: Group = frozenset()
        for _ in self._equation.species:
            for index, species in enumerate(self._equation.species):
                is_fed = index in grouped | found or not self.stays_absent(absent | found | {index})
                if not is_fed and not np.any(self._bounds(species.mortality, values, index) < 0):
                    found |= {index}
        return found

    def can_lack(self, absent: Set[Group]) -> bool:
        """Say whether these groups can all be absent at once."""
        return self.stays_absent(frozenset().union(*absent))

    def after_arrival(self, absent: frozenset[Group], group: Group) -> frozenset[Group]:
        """Return the groups that are still absent once one has come, with all that it gives rise to."""
        left: frozenset[Group] = frozenset()
        for other in self.groups:
            if other in absent and other != group and self.can_lack(left | {other}):
                left |= {other}
        return left

    def label(self, group: Group) -> str:
        """Name a group for a message."""
        names = [m if isinstance(m, str) else self._equation.species[m].name or "the population" for m in group]
        return " and ".join(sorted(names))
