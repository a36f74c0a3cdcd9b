"""The environment variables beside a coalition of traits, of which some groups may have died out."""

import numpy as np

from parspm.arrays import Flags, Floats, Integers
from parspm.discretisations.balance import species_in
from parspm.equilibria.conservation import is_imbalance
from parspm.equilibria.presence import Presence
from parspm.equilibria.sampling import Group
from parspm.model.equation import Equation
from parspm.numerics.failure import Unsolved
from parspm.numerics.pencils import eliminated
from parspm.numerics.problem import Linearised


def variable_groups(presence: Presence) -> list[Group]:
    """List the groups of environment variables that can be absent while every species is there."""
    absent = frozenset(presence.groups)
    for group in filter(species_in, presence.groups):
        absent = presence.after_arrival(absent, group)
    return [group for group in presence.groups if group in absent]


class Variables:
    """Says which variables are there. They are the first unknowns of a point, and the integrals come next.

    The `residents` are the groups that are present but could vanish, and the `invaders` are those that are `absent`.
    """

    def __init__(self, equation: Equation, presence: Presence, absent: frozenset[Group]) -> None:
        self._equation, self.presence, self.absent = equation, presence, absent
        self.names, groups = list(equation.environment), variable_groups(presence)
        #: The imbalances of conserved totals, which have no rate of change of their own.
        self.imbalances = self.rows(frozenset(name for name in self.names if is_imbalance(name)))
        self.residents = [group for group in groups if group not in absent and presence.can_lack(absent | {group})]
        self.invaders = [group for group in groups if group in absent]
        self.zeros = self.rows(frozenset().union(*absent))
        #: Equal if the same groups are present, on the same sides of zero.
        self.pattern = absent, tuple(presence.signs[name] for k, name in enumerate(self.names) if k not in self.zeros)
        self._may_cross_zero = [k for k, name in enumerate(self.names) if not any(name in group for group in groups)]

    @property
    def colonists(self) -> list[Group]:
        """The invaders that need no other to keep them going."""
        return [group for group in self.invaders if group not in self.presence.dependants]

    def lacking(self, absent: frozenset[Group]) -> "Variables":
        """Return the same variables with these groups absent."""
        return Variables(self._equation, self.presence, absent)

    def with_arrival_of(self, group: Group) -> "Variables":
        """Return the variables once this group has come, with all that it gives rise to."""
        return self.lacking(self.presence.after_arrival(self.absent, group))

    def sides_of(self, group: Group) -> dict[float, "Variables"]:
        """Return the variables once a group has come, for each side of zero that it can take. Its usual side is 1."""
        after = self.with_arrival_of(group)
        if not self.presence.has_either_sign(group):
            return {1.0: after}
        return {1.0: after, -1.0: Variables(self._equation, self.presence.mirrored(group), after.absent)}

    def rows(self, group: Group) -> Integers:
        """Return the indices of a group's unknowns."""
        return np.flatnonzero([name in group for name in self.names])

    def amount_weights(self, group: Group, size: int) -> Floats:
        """Return the weights that sum a group's amount, in a point of this size."""
        weights = np.zeros(size)
        for k in self.rows(group):
            weights[k] = self.presence.signs[self.names[k]]
        return weights

    def per_head(self, whole: Linearised, point: Floats) -> Linearised:
        """Hold the absent at zero, and divide a resident's rates by its amount, to exclude the solution without it."""
        residual, jacobian, zeros = whole.residual.copy(), whole.jacobian.copy(), self.zeros
        for group in self.residents:
            rows, weights = self.rows(group), self.amount_weights(group, len(point))
            if not (amount := weights @ point):
                raise Unsolved("a resident has vanished")
            residual[rows] /= amount
            jacobian[rows] = (jacobian[rows] - np.outer(residual[rows], weights)) / amount
        jacobian[zeros], jacobian[:, zeros], residual[zeros] = 0.0, 0.0, point[zeros]
        jacobian[zeros, zeros] = 1.0
        return Linearised(residual, jacobian, whole.sizes, whole.gross).sized_to_cross_zero(self._may_cross_zero)

    def rare_block(self, scalars: Floats, group: Group) -> Floats:
        """Return the matrix by which an absent group grows when rare. `scalars` is the Jacobian of the scalars."""
        rows = self.rows(group)
        involved = np.append(rows, np.arange(len(self.names), len(scalars)))
        is_own: Flags = np.isin(involved, rows)
        block = eliminated(scalars[np.ix_(involved, involved)], is_own)
        if not np.isfinite(block).all():
            raise Unsolved(f"the growth of {self.presence.label(group)} when rare is not finite")
        return block
