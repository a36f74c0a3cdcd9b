"""A question about a model's stationary states, and the discretisation and the search that answer it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.discretisations.atoms.model import atom_model
from parspm.discretisations.atoms.traits import TraitSpace
from parspm.discretisations.balance import Balance
from parspm.discretisations.fluxes import with_flux_integrals
from parspm.discretisations.galerkin.first_balance import first_balance
from parspm.discretisations.galerkin.rates import galerkin_model
from parspm.discretisations.renewal.equations import Renewal
from parspm.discretisations.renewal.life import compile_kernels
from parspm.discretisations.renewal.model import renewal_model
from parspm.equilibria.assembly import Assembly
from parspm.equilibria.community import Community
from parspm.equilibria.evolution import evolving_group
from parspm.equilibria.linear import LinearCommunity, growing_states, held_at_unit_mass
from parspm.equilibria.presence import Presence
from parspm.equilibria.reach import Method, method_for
from parspm.equilibria.search import Search
from parspm.equilibria.system import System
from parspm.equilibria.transient import fitted_traits
from parspm.model.equation import Equation
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import Solution


@dataclass(frozen=True)
class ParameterRange:
    """The values of a parameter to follow, or over which it evolves."""

    parameter: str
    low: float
    high: float
    evolves: bool = False


@dataclass(frozen=True, eq=False)
class Question:
    """What `[equilibria]` asks of the model as it is `written`, and whether it asks for `stability` too."""

    written: Equation
    followed: ParameterRange | None
    tolerance: float
    stability: bool

    @functools.cached_property
    def equation(self) -> Equation:
        """The equation that is solved, with integrals for its fluxes and, if it is linear, a fixed mass."""
        counted = with_flux_integrals(self.written)
        return held_at_unit_mass(counted) if self.written.is_linear else counted

    @property
    def name(self) -> str | None:
        """The name of the parameter that is followed, if there is one."""
        return self.followed.parameter if self.followed else None

    @functools.cached_property
    def method(self) -> Method:
        return method_for(self.written, self.name)

    def presence(self, parameters: Mapping[str, float]) -> Presence:
        ranges = {self.followed.parameter: (self.followed.low, self.followed.high)} if self.followed else {}
        return Presence(self.equation, {**parameters, **ranges})

    def check(self) -> None:
        """Raises InputError for a model that is out of reach."""
        method_for(self.written, self.name)

    def check_trait(self) -> None:
        """Raises InputError unless the followed parameter can evolve."""
        assert self.followed
        evolving_group(self.written, self.method, self.presence(self.written.parameters), self.followed.parameter)

    def compile(self) -> None:
        if self.method is Method.RENEWAL:
            renewal_model(self.equation, self.name)
            compile_kernels()
        elif self.method is Method.ATOMS:
            atom_model(self.equation, self.name)
        else:
            galerkin_model(self.equation, self.name)

    def discretisation(self, parameters: Mapping[str, float]) -> Balance | TraitSpace:
        """Set up the first discretisation for one task, fitted to the ends and the middle of the range."""
        followed = self.followed
        values = np.linspace(followed.low, followed.high, 3).tolist() if followed else [0.0]
        if self.method is Method.RENEWAL:
            return Renewal(renewal_model(self.equation, self.name), parameters, values, self.tolerance)
        if self.method is Method.ATOMS:
            return fitted_traits(atom_model(self.equation, self.name), parameters, self.presence(parameters), values)
        return first_balance(galerkin_model(self.equation, self.name), parameters, values)

    def states(
        self, discretisation: Balance | TraitSpace, presence: Presence, value: float, poll: Callable[[], None]
    ) -> tuple[Sequence[Solution[System]], str]:
        """Search at one value of the parameter. Returns the states, and any sign that one is missing.

        Raises Unsolved if there is none.
        """
        search: Assembly | Search
        if isinstance(discretisation, TraitSpace):
            search = Assembly(discretisation, presence, value, poll)
        elif self.written.is_linear:
            return growing_states(LinearCommunity(discretisation, presence, frozenset(presence.groups)), value), ""
        else:
            search = Search(Community(discretisation, presence, frozenset(presence.groups)), value, poll)
        if not search.run():
            raise Unsolved(max(search.failures, key=search.failures.count, default="none that was found can exist"))
        return search.states, search.doubt()
