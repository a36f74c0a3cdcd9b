"""A question about a model's stationary states, and the method that answers it for given parameters."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from parspm.equilibria.atoms.assembly import Assembly
from parspm.equilibria.atoms.model import atom_model
from parspm.equilibria.atoms.traits import Traits
from parspm.equilibria.balance import Balance
from parspm.equilibria.community import Community
from parspm.equilibria.evolution import evolving_group
from parspm.equilibria.fluxes import with_flux_integrals
from parspm.equilibria.histories.life import compile_kernels
from parspm.equilibria.histories.model import history_model
from parspm.equilibria.histories.renewal import Renewal
from parspm.equilibria.linear import Growing, growing_states, held_at_unit_mass
from parspm.equilibria.newton import Solution
from parspm.equilibria.presence import Presence
from parspm.equilibria.reach import Method, method_for, refusal
from parspm.equilibria.search import Search
from parspm.equilibria.system import Unsolved
from parspm.model.equation import Equation


@dataclass(frozen=True)
class Range:
    """The values of a parameter to follow, or over which it evolves."""

    parameter: str
    low: float
    high: float
    evolves: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    written: Equation
    followed: Range | None
    tolerance: float
    stability: bool

    @functools.cached_property
    def equation(self) -> Equation:
        """The one that is solved."""
        counted = with_flux_integrals(self.written)
        return held_at_unit_mass(counted) if self.written.is_linear else counted

    @property
    def name(self) -> str | None:
        return self.followed.parameter if self.followed else None

    @functools.cached_property
    def method(self) -> Method:
        return method_for(self.written, self.name)

    def presence(self, parameters: Mapping[str, float]) -> Presence:
        ranges = {self.followed.parameter: (self.followed.low, self.followed.high)} if self.followed else {}
        return Presence(self.equation, {**parameters, **ranges})

    def check(self) -> None:
        """Raises InputError for a model that is out of reach."""
        method, presence = self.method, self.presence(self.written.parameters)
        vanishing = sorted(member for group in presence.groups for member in group if isinstance(member, str))
        if method is Method.ATOMS and vanishing:
            key = self.written.environment[vanishing[0]].key
            raise refusal(key, "this variable can die out, beside traits that neither move nor mutate")

    def check_trait(self) -> None:
        assert self.followed
        evolving_group(self.written, self.method, self.presence(self.written.parameters), self.followed.parameter)

    def compile(self) -> None:
        if self.method is Method.HISTORIES:
            history_model(self.equation, self.name)
            compile_kernels()
        elif self.method is Method.ATOMS:
            atom_model(self.equation, self.name)
        else:
            from parspm.equilibria import densities

            densities.compiled(self.method, self.equation, self.name)

    def habitat(self, parameters: Mapping[str, float], presence: Presence) -> Balance | Traits:
        followed = self.followed
        values = np.linspace(followed.low, followed.high, 3).tolist() if followed else [0.0]
        if self.method is Method.HISTORIES:
            return Renewal(history_model(self.equation, self.name), parameters, values, self.tolerance)
        if self.method is Method.ATOMS:
            return Traits(atom_model(self.equation, self.name), parameters, values, presence)
        from parspm.equilibria import densities

        return densities.first_balance(densities.compiled(self.method, self.equation, self.name), parameters, values)

    def states(
        self, habitat: Balance | Traits, presence: Presence, value: float, pulse: Callable[[], None]
    ) -> tuple[list[Solution], str]:
        """All that are found at one value of the parameter, and any sign that one is missing.

        Raises Unsolved if there is none.
        """
        search: Assembly | Search
        if isinstance(habitat, Traits):
            search = Assembly(habitat, value, pulse)
        elif self.written.is_linear:
            return growing_states(Growing(habitat, presence, frozenset(presence.groups)), value), ""
        else:
            search = Search(Community(habitat, presence, frozenset(presence.groups)), value, pulse)
        if not search.run():
            raise Unsolved(max(search.failures, key=search.failures.count, default="none that was found can exist"))
        return search.states, search.doubt() if isinstance(search, Search) else ""
