"""Choose among the equivalent ways to write a model."""

import random
from dataclasses import dataclass, field

from reference.composed.records import Place, Term

#: The chance that a rewrite is made in each place where it can be.
CHANCE = 0.5
#: The chance of each of the two idle additions.
IDLE_CHANCE = 0.2


@dataclass(frozen=True)
class IdleSpecies:
    """A logistic species that nothing else feels, with a `birth` rate, a mortality of 1 plus its number, and an age."""

    birth: float
    has_age: bool

    @property
    def attractor(self):
        return max(self.birth - 1, 0)


@dataclass
class Spelling:
    """The choices for one job. Groups are given by name, and flows by their index."""

    variables: set[str] = field(default_factory=set)
    as_births: set[int] = field(default_factory=set)
    as_immigration: set[int] = field(default_factory=set)
    as_negative_deaths: set[int] = field(default_factory=set)
    lower_ends: dict[str, str] = field(default_factory=dict)
    upper_ends: dict[str, str | float] = field(default_factory=dict)
    idle_state: str | None = None
    idle_species: IdleSpecies | None = None

    @property
    def adds_decaying_modes(self):
        """Idle parts have disturbances of their own, which may fade more slowly than any of the model's."""
        return bool(self.lower_ends or self.upper_ends or self.idle_state or self.idle_species)

    def rewrites(self, model):
        """Name the ways in which this differs from the plain spelling."""
        usual = plain(model).variables
        made = {
            "a compartment as a variable": self.variables - usual,
            "a variable as a species": usual - self.variables,
            "a transfer as a death and a birth": self.as_births,
            "a flow as immigration": self.as_immigration,
            "a birth as negative mortality": self.as_negative_deaths,
            "a wider domain": self.lower_ends or self.upper_ends,
            "an idle state": self.idle_state,
            "an idle species": self.idle_species,
        }
        return [name for name, where in made.items() if where]


def plain(model):
    """Resources and predators are variables, and each flow is the birth or the transfer that it is."""
    return Spelling({name for name, group in model.groups.items() if group.kind in (Term.RESOURCE, Term.PREDATOR)})


def spellings(model, seed, number, count=3):
    """Return the plain spelling, and then others that differ from it and from one another."""
    chooser, chosen = random.Random(f"spellings {seed} {number}"), [plain(model)]
    while len(chosen) < count:
        if (spelling := _rewritten(model, chooser)) not in chosen:
            chosen.append(spelling)
    return chosen


def _rewritten(model, chooser):
    def some(options):
        return [option for option in options if chooser.random() < CHANCE]

    spelling = Spelling(set(some(name for name, group in model.groups.items() if _can_be_variable(model, group))))
    if spelling.variables == set(model.groups):  # a model needs a species
        spelling.variables.remove(next(iter(model.groups)))
    species = [group for name, group in model.groups.items() if name not in spelling.variables]
    # Whoever might never leave would have no stationary age.
    renewed = [group.name for group in species if group.deaths or group.is_structured]
    if renewed and chooser.random() < IDLE_CHANCE:
        spelling.idle_state = chooser.choice(renewed)
    if chooser.random() < IDLE_CHANCE:
        spelling.idle_species = IdleSpecies(chooser.choice([0.3, 2.5]), chooser.random() < CHANCE)
    for index, flow in some(enumerate(model.flows)):
        if flow.rate and spelling.variables.isdisjoint([flow.source, flow.target]):
            ways = _ways_to_write(model, flow, spelling)
            if ways:
                chooser.choice(ways).add(index)
    if chooser.random() < CHANCE:
        spelling.lower_ends = dict.fromkeys(_widenable(model, species, _stays_above_zero), "-L/2")
        upper = chooser.choice(["1.5*L", float("inf")])
        spelling.upper_ends = dict.fromkeys(_widenable(model, species, _stays_below_the_end), upper)
    return spelling


def _can_be_variable(model, group):
    """A variable cannot use the flow through a threshold, and its members cannot be spread by a kernel."""
    if group.is_structured or not all(flow.rate for flow in model.flows_into(group)):
        return False
    return all(flow.place.is_fixed for flow in model.flows_from(group))


def _ways_to_write(model, flow, spelling):
    ways = [spelling.as_births] if flow.removes else []
    if flow.place.is_fixed:
        ways.append(spelling.as_immigration)
    is_copy = flow.source == flow.target and (flow.place is Place.SAME or not model.groups[flow.source].is_structured)
    if is_copy and not flow.removes and flow.source != spelling.idle_state:
        ways.append(spelling.as_negative_deaths)
    return ways


def _stays_above_zero(_model, group):
    return group.grows and not group.diffusion


def _stays_below_the_end(model, group):
    if not (group.grows and group.is_bounded):
        return False
    return model.has_threshold(group) or (group.saturates and not group.diffusion)


def _widenable(model, species, stays):
    """Name the species that never reach the added range. One that passes its state on needs room for it there too."""
    names = [group.name for group in species if stays(model, group)]
    kept = [flow for flow in model.flows if flow.place is Place.SAME]
    while cramped := {flow.source for flow in kept if flow.source in names and flow.target not in names}:
        names = [name for name in names if name not in cramped]
    return names
