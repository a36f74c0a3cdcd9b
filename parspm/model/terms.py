"""These records are the terms of a model. Each `key` is where the term stands in the job, for messages."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.model.expression import ZERO, Expr, named, total
from parspm.model.states import OWN, STATE, Interval, State, StateSpace

#: A place says where newcomers are put: along each axis at one value, or spread over an interval.
Place = tuple[Expr | Interval, ...]


class _Placed:
    place: Place

    @property
    def spans(self) -> dict[int, Interval]:
        """Return the interval of each axis along which the newcomers are spread."""
        return {axis: part for axis, part in enumerate(self.place) if isinstance(part, tuple)}

    @property
    def point(self) -> tuple[Expr, ...]:
        """Return the place as a point. It must have no interval."""
        point = tuple(part for part in self.place if isinstance(part, Expr))
        assert len(point) == len(self.place)
        return point

    @property
    def support(self) -> Interval | None:
        """Return the first of the `spans`, if there is any."""
        return next(iter(self.spans.values()), None)

    @property
    def at(self) -> Expr | None:
        """Return the state along the first axis, or None if the newcomers are spread along any."""
        return None if self.spans else self.point[0]


@dataclass(frozen=True)
class Birth(_Placed):
    """Newcomers at `rate` (β) for each parent join species `into`: at one `place`, or spread over it by `kernel`.

    A kernel is taken at `points` points along each axis or, if that is 0, is continuous. This record also says where
    a `Transfer` or a `Threshold` puts those whom it moves.
    """

    key: str
    rate: Expr
    into: int
    place: Place
    kernel: Expr | None = None
    points: int = 1

    @functools.cached_property
    def spreads(self) -> bool:
        """Tell whether offspring have many states, through a kernel or because theirs follows the parent's."""
        return bool(self.spans) or any(map(STATE.occurs_in, self.point))

    @property
    def keeps_state(self) -> bool:
        return self.place == OWN[: len(self.place)]

    @property
    def is_continuous(self) -> bool:
        return self.points == 0

    @functools.cached_property
    def is_pooled(self) -> bool:
        """Tell whether all parents' offspring share one continuous distribution, and so can be spread together."""
        return self.is_continuous and not any(map(STATE.occurs_in, expressions_in((self.kernel, self.place))))

    def fan(self, points: int) -> int:
        """Count the particles that stand for one parent's offspring, with `points` for a continuous kernel."""
        return int((self.points or points) ** len(self.spans))


@dataclass(frozen=True)
class Transfer:
    """An individual leaves at `rate`, and `birth` replaces it. The `rate` of `birth` is the number that arrive."""

    key: str
    rate: Expr
    birth: Birth

    @functools.cached_property
    def arrival(self) -> Birth:
        """Return the arrivals as a birth, whose rate is that of leaving times the number that arrive."""
        return dataclasses.replace(self.birth, rate=self.birth.rate * self.rate)


@dataclass(frozen=True)
class Threshold:
    """An individual leaves as soon as `test` holds, and `birth` replaces it as in a `Transfer`."""

    key: str
    test: Expr
    birth: Birth
    name: str = ""


@dataclass(frozen=True)
class Immigration(_Placed):
    """Immigrants arrive at `rate` for each unit of time at one `place`, or with `rate` as a density over it."""

    key: str
    rate: Expr
    place: Place


@dataclass(frozen=True)
class InitialDensity(_Placed):
    density: Expr
    place: Place


Column = Floats | tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class InitialParticles:
    """Each column is an array of numbers, or one formula in the parameters for each particle.

    `positions` are along the first axis, and `others` along the rest.
    """

    positions: Column
    masses: Column
    others: tuple[Column, ...] = ()

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.positions, *self.others


@dataclass(frozen=True)
class Species:
    """A species is one population with its terms. A model without [model.species] has one, with no name.

    Its terms at a rate are the `death_rate`, the true births of `reproduction`, and the `transfers`, as the user wrote
    them. `losses`, `mortality` and `births` restate those as total loss c and births η. `dilution` is a loss that a
    solver may add to hold the mass constant. `outflow` names the column, if any, of the flux out of the domain.
    """

    key: str
    name: str
    index: int
    space: StateSpace
    death_rate: Expr
    reproduction: tuple[Birth, ...]
    transfers: tuple[Transfer, ...]
    thresholds: tuple[Threshold, ...]
    immigration: tuple[Immigration, ...]
    initial: InitialDensity | InitialParticles
    outflow: str = ""
    dilution: Expr = ZERO

    @property
    def states(self) -> tuple[State, ...]:
        return self.space.states

    @property
    def domain(self) -> Interval:
        """Return the domain of the first state, to which `growth` also refers."""
        return self.states[0].domain

    @property
    def growth(self) -> Expr:
        return self.states[0].growth

    @functools.cached_property
    def _losses_and_births(self) -> tuple[tuple[Expr, ...], tuple[Birth, ...]]:
        """Restate each transfer as a loss and a birth. Exact copies add to their parent's mass, as a negative loss."""
        net_death_rate, losses, births = self.death_rate, [], []
        flows = [(ZERO, birth) for birth in self.reproduction] + [(one.rate, one.arrival) for one in self.transfers]
        for leaving, birth in flows:
            if not (birth.keeps_state and birth.into == self.index):
                losses.append(leaving)
                births.append(birth)
            elif birth.rate is not leaving:
                net_death_rate = named("mortality", net_death_rate + leaving - birth.rate)
        others = [loss for loss in (*losses, self.dilution) if loss is not ZERO]
        return (net_death_rate, *others), tuple(birth for birth in births if birth.rate is not ZERO)

    @property
    def losses(self) -> tuple[Expr, ...]:
        """List the death rate less that of exact copies, then each other transfer's rate, and then any dilution."""
        return self._losses_and_births[0]

    @property
    def births(self) -> tuple[Birth, ...]:
        """List the true births and then the transfers' arrivals, without exact copies and those at a rate of 0."""
        return self._losses_and_births[1]

    @functools.cached_property
    def mortality(self) -> Expr:
        """Return c, the sum of the `losses`."""
        return named("mortality", total(self.losses))

    @functools.cached_property
    def speeds(self) -> tuple[Expr, ...]:
        return tuple(state.growth for state in self.states)

    @functools.cached_property
    def moves(self) -> bool:
        return any(speed is not ZERO for speed in self.speeds)

    @functools.cached_property
    def diffuses(self) -> bool:
        return any(state.diffusion is not ZERO for state in self.states)


@dataclass(frozen=True)
class Observable:
    """An observable is a linear functional of one species' population, on which rates may depend.

    `kind` is `integrals` for a number. The other kinds are fields, or functions of the state: `interactions` is ∫ α(x,
    y) dμ(y), and the hierarchies `larger` and `smaller` integrate over those beyond x along `axis`.
    """

    key: str
    kind: str
    species: int
    formula: Expr
    axis: int = 0

    @property
    def is_field(self) -> bool:
        return self.kind != "integrals"


@dataclass(frozen=True)
class Environment:
    key: str
    rate: Expr  # the time derivative of one variable of the environment, such as food
    initial: Expr


@dataclass(frozen=True)
class Effect:
    """An effect is what a pulse does to one species. Survivors go to `place`.

    Each parent has so many exact `copies`, and the `rate` of each other birth is a number for each parent too.
    """

    species: int
    survival: Expr
    copies: Expr
    place: tuple[Expr, ...]
    births: tuple[Birth, ...]

    @property
    def displaces(self) -> bool:
        return self.place != OWN[: len(self.place)]


@dataclass(frozen=True)
class Pulse:
    """A pulse acts at the `times` or, with `every`, from the first of them on at that interval until `stop`."""

    key: str
    times: tuple[Expr, ...]
    every: Expr | None
    stop: Expr | None
    effects: tuple[Effect, ...]
    environment: tuple[tuple[str, Expr], ...]


def _leaves(value: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value) if field.name not in ("key", "path")]
    if isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def expressions_in(value: Any) -> list[Expr]:
    """List the expressions anywhere inside nested dataclasses, tuples and lists."""
    return [leaf for leaf in _leaves(value) if isinstance(leaf, Expr)]


def digest_of(value: Any) -> str:
    """Hash the content of nested dataclasses, tuples, lists, arrays and expressions."""
    digest = hashlib.sha256()
    for leaf in _leaves(value):
        if isinstance(leaf, np.ndarray):
            leaf = hashlib.sha256(leaf.tobytes()).hexdigest()
        digest.update(f"{leaf.digest if isinstance(leaf, Expr) else leaf!r}\n".encode())
    return digest.hexdigest()
