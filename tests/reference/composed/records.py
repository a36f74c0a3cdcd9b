"""A model as a graph of groups and flows, before any choice of how to spell it.

Formulas are text in `x` and `y`. `N_A` is the number in group A, and `W_A` is that number weighted by `WEIGHT`.
"""

import enum
from dataclasses import dataclass, field

#: Every shape in x is positive or zero on the whole line, so that a domain can be widened.
WEIGHT = "(0.5 + x^2/(1 + x^2))"


class Term(enum.Enum):
    """What a model can be made of. A closed community may live beside an open one, so any two terms can meet."""

    AGE = "age"
    SIZE = "growth in size"
    TRAIT = "trait"
    COMPARTMENT = "compartment"
    RESOURCE = "resource"
    PREDATOR = "predator"
    BOUNDED = "bounded domain"
    UNBOUNDED = "unbounded domain"
    DIFFUSION = "diffusion"
    MORTALITY = "mortality"
    BIRTH = "birth at a state"
    KERNEL = "kernel"
    IMMIGRATION = "immigration"
    TRANSFER = "transfer to a fixed state"
    KEPT_STATE = "transfer that keeps the state"
    COUNT = "transfer with a count"
    THRESHOLD = "threshold"
    INTEGRAL = "crowding by an integral"
    INTERACTION = "interaction"
    NESTED = "interaction that uses another"
    HIERARCHY = "larger or smaller"
    MASS_ACTION = "infection by mass action"
    FREQUENCY = "infection by frequency"
    JUMP = "jump in a rate"
    ALLEE = "Allee effect"
    CLOSED = "conserved total"


class Place(enum.Enum):
    """Where a newcomer starts."""

    ZERO = "at 0"
    INSIDE = "at a fixed state inside the domain"
    SAME = "at the state that it comes from"
    HALF = "at half that state"
    NEAR = "spread around that state"
    SPREAD = "spread over [0, L]"

    @property
    def is_fixed(self):
        return self in (Place.ZERO, Place.INSIDE)


@dataclass
class Group:
    """A population or a variable. Its members have states in [0, L], or in [0, inf] unless it `is_bounded`.

    `sums` maps a name to its key in the job, such as `larger`, and its formula. Growth that `saturates` stops before L.
    """

    name: str
    kind: Term
    is_bounded: bool = True
    growth: str = ""
    saturates: bool = False
    diffusion: str = ""
    deaths: list[str] = field(default_factory=list)
    immigration: list[tuple[str, Place]] = field(default_factory=list)
    sums: dict[str, tuple[str, str]] = field(default_factory=dict)

    @property
    def grows(self):
        return self.kind in (Term.AGE, Term.SIZE)

    @property
    def is_structured(self):
        return self.grows or self.kind is Term.TRAIT

    @property
    def number(self):
        return f"N_{self.name}"

    @property
    def weighted(self):
        return f"W_{self.name}" if self.is_structured else self.number


@dataclass
class Flow:
    """A birth or, if it `removes` its source, a transfer. A transfer without a `rate` happens on reaching L."""

    source: str
    target: str
    rate: str
    place: Place
    removes: bool
    count: int = 1

    @property
    def multiplies(self):
        return self.count > 1 or not self.removes


@dataclass
class Composition:
    """A whole model. Each list in `closed` names groups whose total is conserved."""

    groups: dict[str, Group] = field(default_factory=dict)
    flows: list[Flow] = field(default_factory=list)
    parameters: dict[str, float] = field(default_factory=dict)
    closed: list[list[str]] = field(default_factory=list)
    terms: set[Term] = field(default_factory=set)

    def flows_from(self, group):
        return [flow for flow in self.flows if flow.source == group.name]

    def flows_into(self, group):
        return [flow for flow in self.flows if flow.target == group.name]

    def has_threshold(self, group):
        return any(not flow.rate for flow in self.flows_from(group))

    def is_closed(self, group):
        return any(group.name in names for names in self.closed)


class Draft:
    """A model that is being drawn, with its random numbers."""

    def __init__(self, random):
        self.random, self.model = random, Composition()

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, options):
        """Draw from a list, or from a dictionary of weights."""
        weights = list(options.values()) if isinstance(options, dict) else None
        return self.random.choices(list(options), weights)[0]

    def parameter(self, stem, low, high):
        """Add a parameter, uniform in its logarithm. Its name says what it does, so that generated code recurs."""
        name, copies = stem, 1
        while name in self.model.parameters:
            copies += 1
            name = f"{stem}{copies}"
        self.model.parameters[name] = float(f"{low * (high / low) ** self.random.random():.4g}")
        return name

    def uses(self, term):
        self.model.terms.add(term)
