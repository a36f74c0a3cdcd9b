"""Read from a model's formulas which species and environment variables stay at zero once they are there."""

import copy
import functools
from collections.abc import Collection, Mapping, Set
from typing import Any, Self

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.sampling import Group, Member, Samples
from parspm.model.equation import Equation
from parspm.model.expression import evaluate
from parspm.model.intervals import bounds_of

# Rounding may give a variable the wrong sign by this share of its size.
_SIGN_ROUNDING = 1e-9
# Across zero, a variable is tried at these multiples of its initial value, and at one that outweighs all samples.
_OPPOSITE, _FAR_OUT = -np.logspace(-6, 6, 97)[:, None], -1e30


class Presence:
    """Knows who can be absent. `groups` are the smallest sets that can be so together, such as a larva and its adult.

    In reaction networks these sets are called siphons (Angeli, De Leenheer and Sontag, 2007). A group may need earlier
    ones to be absent too, as a mutant needs its ancestor to be.
    """

    def __init__(
        self,
        equation: Equation,
        parameters: Mapping[str, Any],
        labels: Mapping[str, str] | None = None,
        conserved: Collection[Group] = (),
    ) -> None:
        """The followed parameter is given as the two ends of its range.

        `labels` names the species of the variables that count individuals. Each of `conserved` holds a positive total.
        """
        self._equation, self._labels, self._conserved = equation, labels or {}, conserved
        self.samples = Samples(equation, parameters)
        self.signs = {name: float(np.sign(start)) for name, start in self.samples.starts.items()}
        self.stays_absent = functools.cache(lambda absent: not self._arising(absent))
        self.groups: list[Group] = []
        #: The groups that only others keep going, as the infected do the recovered.
        self.dependants: set[Group] = set()
        self._find_groups()
        #: The environment variables that are amounts, and so keep the sign that they start with.
        self.signed = [name for name in equation.environment if name in self._labels or self._is_amount(name)]

    def keeps_signs(self, point: Floats, sizes: Floats) -> bool:
        """Say whether a point, which begins with the environment, gives each signed variable its proper sign."""
        signed = [(k, name) for k, name in enumerate(self._equation.environment) if name in self.signed]
        return all(self.signs[name] * point[k] >= -_SIGN_ROUNDING * sizes[k] for k, name in signed)

    def _is_amount(self, name: str) -> bool:
        """Say whether a variable cannot cross zero, and has no states that mean anything on the other side.

        It has such states if it is bistable across zero: its rate has no pole, leads away from zero somewhere, and
        leads back from far out. Even powers, as in a type III functional response, do not count as leading away.
        """
        rate, start, values = self._equation.environment[name].rate, self.samples.starts[name], self.samples.values

        def pull(multiple: Any) -> Any:
            """Return the rate at a multiple of the initial value, as positive if it points to the initial side."""
            return self.signs[name] * evaluate(rate, values | {name: multiple * start})

        if np.any(pull(0.0) < 0):
            return False
        if not np.all(pull(_FAR_OUT) > 0) or not np.any(pull(0.0) + (pull(_OPPOSITE) - pull(-_OPPOSITE)) / 2 < 0):
            return True
        return bool(np.isnan(np.broadcast_arrays(*bounds_of(rate, values, name, *sorted([_FAR_OUT * start, 0])))).any())

    def has_either_sign(self, group: Group) -> bool:
        """Say whether a group consists of variables that can leave zero to either side."""
        return all(isinstance(member, str) and member not in self.signed for member in group)

    def mirrored(self, group: Group) -> Self:
        """Return a copy in which a group of variables is present on the other side of zero."""
        other = copy.copy(self)
        other.signs = {name: -sign if name in group else sign for name, sign in self.signs.items()}
        return other

    def _arising(self, absent: Group) -> Group:
        """Return those of the members to which something gives rise while all of them are at zero."""
        equation, zeros, vanishes = self._equation, self.samples.zero_symbols(absent), self.samples.vanishes
        found: set[Member] = set()
        for member in absent:
            if isinstance(member, str):
                if not vanishes(equation.environment[member].rate, zeros):
                    found.add(member)
            elif not all(vanishes(arrival.rate, zeros, member) for arrival in equation.species[member].immigration):
                found.add(member)
        for source, birth in equation.channels:
            if source not in absent and birth.into in absent and not vanishes(birth.rate, zeros, source):
                found.add(birth.into)
        return frozenset(found)

    def _largest_absent(self, within: Group, taken: Group) -> Group:
        """Return all of these members that can be absent together with the `taken` ones."""
        while arising := self._arising(within | taken) & within:
            within -= arising
        return within

    def _smallest_absent(self, within: Group, taken: Group) -> Group:
        """Return a set of these members that can be absent, while no part of it can. It is empty if there is none."""
        found = self._largest_absent(within, taken)
        for member in reversed([*range(len(self._equation.species)), *self._equation.environment]):
            if member in found:
                found = self._largest_absent(found - {member}, taken) or found
        return found

    def _find_groups(self) -> None:
        """Find the groups in rounds. Those of one round can be absent once all of the earlier rounds are."""
        free: Group = frozenset([*range(len(self._equation.species)), *self._equation.environment])
        while True:
            taken, count = frozenset[Member]().union(*self.groups), len(self.groups)
            while group := self._smallest_absent(free, taken):
                free -= group
                if not any(total <= taken | group and not total <= taken for total in self._conserved):
                    self.groups.append(group)
                    if not self._can_increase(group, taken):
                        self.dependants.add(group)
            if len(self.groups) == count:
                return

    def _can_increase(self, group: Group, absent: Group) -> bool:
        """Say whether anything can add to a group while these members are absent."""
        equation, samples, zeros = self._equation, self.samples, self.samples.zero_symbols(absent)
        for member in group:
            if isinstance(member, str):
                if samples.may_be_positive(self.signs[member] * equation.environment[member].rate, zeros):
                    return True
                continue
            arrivals = [one.rate for one in equation.species[member].immigration]
            if samples.can_multiply(member, zeros) or not all(samples.vanishes(one, zeros, member) for one in arrivals):
                return True
        sources = [(source, birth) for source, birth in equation.channels if source not in absent]
        return any(birth.into in group and not samples.vanishes(birth.rate, zeros, k) for k, birth in sources)

    def can_lack(self, absent: Set[Group]) -> bool:
        """Say whether these groups can all be absent at once."""
        return self.stays_absent(frozenset().union(*absent))

    def after_arrival(self, absent: frozenset[Group], group: Group) -> frozenset[Group]:
        """Return the groups that are still absent once one has come, with all that it gives rise to."""
        left = absent - {group}
        while not self.can_lack(left):
            arising = self._arising(frozenset().union(*left))
            left = frozenset(other for other in left if other.isdisjoint(arising))
        return left

    def label(self, group: Group) -> str:
        """Name a group for a message."""
        species = self._equation.species
        names = {self._labels.get(m, m) if isinstance(m, str) else species[m].name for m in group}
        return " and ".join(sorted(name or "the population" for name in names))
