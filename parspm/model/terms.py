"""The parts of a model. Every `key` is the place in the job where the part was written, for messages."""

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

#: Where somebody is put: along each axis one value, or an interval to be spread over.
Place = tuple[Expr | Interval, ...]


class _Placed:
    place: Place

    @property
    def spans(self) -> dict[int, Interval]:
        """The intervals, by axis."""
        return {axis: part for axis, part in enumerate(self.place) if isinstance(part, tuple)}

    @property
    def point(self) -> tuple[Expr, ...]:
        """The place, which must have no interval."""
        point = tuple(part for part in self.place if isinstance(part, Expr))
        assert len(point) == len(self.place)
        return point

    @property
    def at(self) -> Expr | None:
        """The first state, unless any is spread."""
        return None if self.spans else self.point[0]


@dataclass(frozen=True)
class Birth(_Placed):
    """Offspring at `rate` (β) join species `into`: at one `place`, or spread over it by `kernel`.

    A kernel is taken at `points` points along each axis or, if that is 0, is continuous. With `is_transfer` the
    offspring are those who move, and the species' mortality includes their leaving.
    """

    key: str
    rate: Expr
    into: int
    place: Place
    kernel: Expr | None = None
    points: int = 1
    is_transfer: bool = False

    @property
    def support(self) -> Interval | None:
        return next(iter(self.spans.values()), None)

    @functools.cached_property
    def spreads(self) -> bool:
        """Whether the offspring's state varies with the parent's."""
        return bool(self.spans) or any(map(STATE.occurs_in, self.point))

    @property
    def is_switch(self) -> bool:
        """Whether it is a transfer into another species that changes no state."""
        return self.is_transfer and self.place == OWN[: len(self.place)]

    @property
    def is_continuous(self) -> bool:
        return self.points == 0

    @functools.cached_property
    def is_pooled(self) -> bool:
        """Whether all parents' offspring share one continuous distribution, and so can be spread together."""
        return self.is_continuous and not any(map(STATE.occurs_in, expressions_in((self.kernel, self.place))))

    def fan(self, points: int) -> int:
        """The particles that stand for one parent's offspring, with so many `points` for a continuous kernel."""
        return int((self.points or points) ** len(self.spans))


@dataclass(frozen=True)
class Threshold:
    """An individual is replaced as soon as `test` holds. The `rate` of `birth` is the number that replace it."""

    key: str
    test: Expr
    birth: Birth
    name: str = ""


@dataclass(frozen=True)
class Immigration(_Placed):
    """Arrivals per unit time at one `place`, or as a density `rate` over it."""

    key: str
    rate: Expr
    place: Place

    @property
    def support(self) -> Interval | None:
        return next(iter(self.spans.values()), None)


@dataclass(frozen=True)
class InitialDensity(_Placed):
    density: Expr
    place: Place

    @property
    def support(self) -> Interval:
        return next(iter(self.spans.values()))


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
    """`mortality` is the paper's c. A model without species has one, with no name.

    It is the sum of `losses`: deaths, and then each transfer. `outflow` names the column of those whom growth carries
    out of the domain, if there is one.
    """

    key: str
    name: str
    space: StateSpace
    losses: tuple[Expr, ...]
    initial: InitialDensity | InitialParticles
    births: tuple[Birth, ...]
    immigration: tuple[Immigration, ...]
    thresholds: tuple[Threshold, ...] = ()
    outflow: str = ""

    @property
    def states(self) -> tuple[State, ...]:
        return self.space.states

    @property
    def domain(self) -> Interval:
        """Along the first axis, as is `growth`."""
        return self.states[0].domain

    @property
    def growth(self) -> Expr:
        return self.states[0].growth

    @functools.cached_property
    def mortality(self) -> Expr:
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
    """Something that rates may see of one species' population.

    `kind` is `integrals` (a number), or `interactions`, `larger` or `smaller` (functions of the state). The last two
    order individuals along `axis`.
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
    rate: Expr
    initial: Expr


@dataclass(frozen=True)
class Effect:
    """What a pulse does to one species. Survivors go to `place`.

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
    """It acts at the `times` or, with `every`, from the first of those on at that interval until `stop`."""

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
