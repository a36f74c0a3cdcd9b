"""The checked model: ∂ₜμ + ∂ₓ(b μ) + c μ = ∫ η(y) dμ(y), for each species.

Every `key` is the place in the job where the part was written, for messages.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.model.expression import ZERO, Expr
from parspm.model.states import STATE, Interval, StateSpace


@dataclass(frozen=True)
class Birth:
    """Offspring at `rate` (β) join species `into`: `at` one state, or spread by `kernel` over `support`.

    A kernel is taken at `points` points or, if that is 0, is continuous.
    """

    key: str
    rate: Expr
    into: int
    at: Expr | None = None
    kernel: Expr | None = None
    support: Interval | None = None
    points: int = 1

    @property
    def spreads(self) -> bool:
        """Whether the offspring's state varies with the parent's."""
        return self.at is None or STATE.occurs_in(self.at)

    @property
    def is_continuous(self) -> bool:
        return self.points == 0

    @functools.cached_property
    def is_pooled(self) -> bool:
        """Whether all parents' offspring share one continuous distribution, and so can be spread together."""
        return self.is_continuous and not any(map(STATE.occurs_in, expressions_in((self.kernel, self.support))))


@dataclass(frozen=True)
class Immigration:
    """Arrivals per unit time `at` one state or, without it, as a density `rate` on `support`."""

    key: str
    rate: Expr
    at: Expr | None = None
    support: Interval | None = None


@dataclass(frozen=True)
class InitialDensity:
    density: Expr
    support: Interval


@dataclass(frozen=True, eq=False)
class InitialParticles:
    """Each column is an array of numbers, or one formula in the parameters for each particle."""

    positions: Floats | tuple[Expr, ...]
    masses: Floats | tuple[Expr, ...]


@dataclass(frozen=True)
class Species:
    """`growth` is the paper's b and `mortality` its c. A model without species has one, with no name."""

    key: str
    name: str
    space: StateSpace
    growth: Expr
    mortality: Expr
    initial: InitialDensity | InitialParticles
    births: tuple[Birth, ...]
    immigration: tuple[Immigration, ...]

    @property
    def domain(self) -> Interval:
        return self.space.domain

    @property
    def moves(self) -> bool:
        return self.growth is not ZERO


@dataclass(frozen=True)
class Observable:
    """Something that rates may see of one species' population.

    `kind` is `integrals` (a number), or `interactions`, `larger` or `smaller` (functions of x).
    """

    key: str
    kind: str
    species: int
    formula: Expr

    @property
    def is_field(self) -> bool:
        return self.kind != "integrals"


@dataclass(frozen=True)
class Environment:
    key: str
    rate: Expr
    initial: Expr


@dataclass(frozen=True, eq=False)
class Equation:
    """`observables` come in an order in which each needs only earlier ones.

    `integrals` are the ones that results report, as sums of observables.
    """

    parameters: Mapping[str, float]
    species: tuple[Species, ...]
    observables: Mapping[str, Observable]
    environment: Mapping[str, Environment]
    integrals: Mapping[str, Expr]

    # Equal equations share compiled code and caches, whatever their parameters' values.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equation) and self._signature == other._signature

    def __hash__(self) -> int:
        return hash(self._signature)

    @functools.cached_property
    def _signature(self) -> str:
        return repr((self.digest, sorted(self.parameters), *map(list, (self.integrals, self.environment))))

    def births_into(self, index: int) -> list[Birth]:
        return [birth for species in self.species for birth in species.births if birth.into == index]

    def multiplies(self, index: int) -> bool:
        """Whether one step adds many particles to the species, not one for each birth state."""
        arrivals = self.species[index].immigration
        return any(birth.spreads for birth in self.births_into(index)) or any(a.at is None for a in arrivals)

    @functools.cached_property
    def births(self) -> list[Birth]:
        return [birth for species in self.species for birth in species.births]

    def fan_out(self, points: int) -> int:
        """The most particles that one parent makes at a time, with that many for a continuous kernel."""
        return max(
            sum(birth.points or points for birth in species.births if birth.spreads and not birth.is_pooled)
            for species in self.species
        )

    def arrival_states(self, index: int) -> list[Expr | None]:
        """Where each kind of newcomer to the species starts; None for those that are spread out."""
        return [birth.at for birth in self.births_into(index)] + [one.at for one in self.species[index].immigration]

    def has_one_birth_state(self, index: int) -> bool:
        """Whether all newcomers to the species start at the same fixed state."""
        return not self.multiplies(index) and len({at.digest for at in self.arrival_states(index) if at}) == 1

    def is_closed(self, index: int) -> bool:
        """Whether the species never gains a particle."""
        return not self.births_into(index) and not self.species[index].immigration

    def is_atomic(self, index: int, descendants: tuple[int, ...] = ()) -> bool:
        """Whether the species stays a set of true atoms, given that these `descendants` of it do."""
        species = self.species[index]
        if isinstance(species.initial, InitialDensity) and species.initial.density is not ZERO:
            return False
        states = self.arrival_states(index)
        fixed = all(at is not None and at.names <= {*self.parameters, STATE.own} for at in states)
        if states and (species.moves or not fixed):
            return False
        # A state that follows the parent's is fixed only if the parents are atoms that stand still.
        seen = (*descendants, index)
        return all(
            not parents.moves and (k in seen or self.is_atomic(k, seen))
            for k, parents in enumerate(self.species)
            if any(birth.into == index and birth.spreads for birth in parents.births)
        )

    def has_cohorts(self, index: int) -> bool:
        """Whether the species starts from true atoms, which then live among samples of a density."""
        start = self.species[index].initial
        return isinstance(start, InitialParticles) and len(start.masses) > 0 and not self.is_atomic(index)

    def needs(self, *expressions: Expr) -> set[str]:
        """All symbols that the expressions depend on, through observables too."""
        names = set().union(*(expr.names for expr in expressions))
        for name in reversed(list(self.observables)):
            if name in names:
                names |= self.observables[name].formula.names - STATE.both
        return names

    @functools.cached_property
    def _rates(self) -> list[Expr]:
        parts = [(s.growth, s.mortality, s.births, s.immigration) for s in self.species]
        return expressions_in((parts, [e.rate for e in self.environment.values()]))

    @functools.cached_property
    def drivers(self) -> set[str]:
        """The symbols that the dynamics depend on."""
        return self.needs(*self._rates)

    @functools.cached_property
    def dynamics(self) -> list[Expr]:
        """Every formula that the dynamics depend on."""
        return [*self._rates, *(o.formula for name, o in self.observables.items() if name in self.drivers)]

    def formulas_of(self, index: int) -> list[Expr]:
        """The formulas that are evaluated at the species' particles, reported integrals included."""
        species = self.species[index]
        weights = [o.formula for o in self.observables.values() if o.species == index and o.kind != "interactions"]
        return [species.growth, species.mortality, *expressions_in([(b.rate, b.at) for b in species.births]), *weights]

    @property
    def is_linear(self) -> bool:
        coupled = not self.drivers.isdisjoint([*self.observables, *self.environment])
        return not coupled and not any(species.immigration for species in self.species)

    @functools.cached_property
    def digest(self) -> str:
        """Changes with the mathematics, but not with parameter values. It holds only within one process."""
        mappings = [sorted(m.items()) for m in (self.observables, self.environment, self.integrals)]
        return digest_of((self.species, mappings))


def _leaves(value: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value) if field.name != "key"]
    if isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def expressions_in(value: Any) -> list[Expr]:
    """The expressions anywhere inside nested dataclasses, tuples and lists."""
    return [leaf for leaf in _leaves(value) if isinstance(leaf, Expr)]


def digest_of(value: Any) -> str:
    """A hash of the content of nested dataclasses, tuples, lists, arrays and expressions."""
    digest = hashlib.sha256()
    for leaf in _leaves(value):
        if isinstance(leaf, np.ndarray):
            leaf = hashlib.sha256(leaf.tobytes()).hexdigest()
        digest.update(f"{leaf.digest if isinstance(leaf, Expr) else leaf!r}\n".encode())
    return digest.hexdigest()
