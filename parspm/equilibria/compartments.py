"""Find the species without structure: those whose members all sit at a few fixed states.

Their numbers obey ordinary differential equations, like environment variables. `lumping` rewrites them as such.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from parspm.discretisations.fluxes import at_level
from parspm.equilibria.sampling import Samples
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, constant, substitute
from parspm.model.states import STATE, is_unbounded, of_partner
from parspm.model.terms import InitialParticles, Species, digest_of, expressions_in

Point = tuple[Expr, ...]
# A species at more states than this is taken to pass its state on without end, as in division, and needs a density.
_MOST_POINTS = 64


@dataclass(frozen=True)
class Compartment:
    """The members of one species at one state. Unless it `is_placed`, their state has no effect and is arbitrary."""

    species: int
    point: Point
    is_placed: bool = True

    @property
    def name(self) -> str:
        """The symbol of their number."""
        return f"number of {self.species} at {digest_of(self.point)[:8]}"

    def at(self, formula: Expr) -> Expr:
        """Return a formula with this state in place of the individual's own."""
        return substitute(formula, STATE.bind(self.point))


class _Structured(Exception):
    """The set of species in the argument cannot be made into compartments."""


def find_compartments(equation: Equation, samples: Samples) -> list[Compartment]:
    """List the compartments of each species that consists of nothing else."""
    candidates = {species.index for species in equation.species if _is_candidate(equation, species)}
    while True:
        try:
            return _compartments_of(equation, candidates, samples)
        except _Structured as structured:
            candidates -= structured.args[0]


def _is_candidate(equation: Equation, species: Species) -> bool:
    """Say whether members keep their state, send their offspring to points, and are in no hierarchy."""
    is_ranked = any(
        s.species == species.index and s.kind in ("larger", "smaller") for s in equation.observables.values()
    )
    has_kernel = any(birth.spans for birth in species.births)
    return not (species.moves or species.diffuses or species.thresholds or is_ranked or has_kernel)


def _compartments_of(equation: Equation, candidates: set[int], samples: Samples) -> list[Compartment]:
    """List the compartments of all the candidates, or raise _Structured with some that have to be left out."""
    found: list[Compartment] = []
    for linked in _linked_sets(equation, candidates):
        entries = [entry for index in linked for entry in _entries(equation, index, candidates)]
        is_selected = any(_varies(equation, equation.species[k].mortality) and samples.can_multiply(k) for k in linked)
        if is_selected:  # a state that nobody enters could still win
            raise _Structured(set(linked))
        reached = _reached_from(equation, entries, linked)
        if missing := [index for index in linked if all(one.species != index for one in reached)]:
            reached = _reached_from(equation, [*entries, *_initial_compartments(equation, missing, linked)], linked)
        if any(all(one.species != index for one in reached) for index in linked):
            raise _Structured(set(linked))
        found += reached
    return sorted(found, key=lambda one: one.species)


def _linked_sets(equation: Equation, candidates: set[int]) -> list[list[int]]:
    """Divide the candidates into the sets within which newcomers take their state from their parents."""
    sets = [{index} for index in sorted(candidates)]
    for source, birth in equation.channels:
        if birth.spreads and {source, birth.into} <= candidates:
            joined = [one for one in sets if not one.isdisjoint({source, birth.into})]
            sets = [one for one in sets if one not in joined] + [set().union(*joined)]
    return [sorted(one) for one in sets]


def _varies(equation: Equation, formula: Expr) -> bool:
    """Say whether a formula depends on the individual's state, directly or through a field."""
    fields = [equation.observables[name] for name in equation.fields_in(formula)]
    return STATE.occurs_in(formula) or any(s.kind != "interactions" or _varies(equation, s.formula) for s in fields)


def _entries(equation: Equation, index: int, candidates: set[int]) -> Iterator[Compartment]:
    """Yield the fixed states at which newcomers join a species."""
    places = [arrival.place for arrival in equation.species[index].immigration]
    for parents in equation.species:
        births = [birth for birth in parents.births if birth.into == index]
        places += [birth.place for birth in births if not (birth.spreads and parents.index in candidates)]
        for threshold in (one for one in parents.thresholds if one.birth.into == index):
            if threshold.birth.spans or _varies(equation, at_level(threshold, threshold.birth.rate)):
                raise _Structured({index})
            places.append(tuple(at_level(threshold, part) for part in threshold.birth.point))
    for place in places:
        point = tuple(part for part in place if isinstance(part, Expr) and part.names <= set(equation.parameters))
        if len(point) < len(place):
            raise _Structured({index})
        yield Compartment(index, point)


def _reached_from(equation: Equation, entries: Sequence[Compartment], linked: Sequence[int]) -> list[Compartment]:
    """Return the entries without repeats, and all the states that their members pass on to others."""
    found, waiting = dict[str, Compartment](), list(entries)
    for compartment in waiting:  # this reaches the ones that it adds
        if found.setdefault(compartment.name, compartment) is not compartment:
            continue
        for birth in equation.species[compartment.species].births:
            if birth.spreads and birth.into in linked:
                point = tuple(map(compartment.at, birth.point))
                is_fixed = all(part.names <= set(equation.parameters) for part in point)
                if not is_fixed or len(found) > _MOST_POINTS * len(linked):
                    raise _Structured(set(linked))
                waiting.append(Compartment(birth.into, point, compartment.is_placed))
    return list(found.values())


def _initial_points(species: Species) -> list[Point] | None:
    """List the states of the initial particles, or return None if there is a density, or a census too long to list."""
    initial = species.initial
    if not isinstance(initial, InitialParticles) or len(initial.masses) > _MOST_POINTS:
        return None
    columns = [[x if isinstance(x, Expr) else constant(x) for x in column] for column in initial.columns]
    return list(zip(*columns, strict=True))


def _initial_compartments(equation: Equation, closed: Sequence[int], linked: Sequence[int]) -> list[Compartment]:
    """Return the compartments of species that nobody enters from outside, and that so keep their initial states."""
    starts = [(index, _initial_points(equation.species[index])) for index in closed]
    found = [Compartment(index, point) for index, points in starts for point in points or ()]
    is_known = all(points is not None for _, points in starts)
    if not _state_matters(equation, linked):
        if is_known and len({digest_of(one.point) for one in found}) == 1:
            return [Compartment(index, found[0].point) for index in closed]
        states = equation.species[closed[0]].states
        anywhere = tuple(ZERO if is_unbounded(state.domain) else state.domain[0] for state in states)
        return [Compartment(index, anywhere, is_placed=False) for index in closed]
    is_trait = len(linked) == 1 and _varies(equation, equation.species[linked[0]].mortality)
    if is_trait or not is_known:
        raise _Structured(set(linked))
    return found


def _state_matters(equation: Equation, linked: Sequence[int]) -> bool:
    """Say whether any rate or result depends on the state of these species' members, apart from their own moments."""
    for species in (equation.species[index] for index in linked):
        observed = [seen for seen in equation.observables.values() if seen.species == species.index]
        passed = [birth.place for birth in species.births if not (birth.keeps_state and birth.into in linked)]
        weights = [seen.formula for seen in observed if not seen.is_field]
        formulas = [species.mortality, *(birth.rate for birth in species.births), *expressions_in(passed), *weights]
        partners = {*STATE.partners, *map(of_partner, equation.observables)}
        is_seen = any(not seen.formula.names.isdisjoint(partners) for seen in observed)
        if is_seen or any(_varies(equation, formula) for formula in formulas):
            return True
    return False
