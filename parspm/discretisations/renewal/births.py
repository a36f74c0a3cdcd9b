"""Find the states at which lives begin. Whoever is transferred begins a new life."""

from collections.abc import Sequence
from dataclasses import dataclass

from parspm.discretisations.fluxes import NOWHERE, at_level
from parspm.model.equation import Equation
from parspm.model.expression import Expr, symbol
from parspm.model.states import STATE
from parspm.model.terms import Threshold, digest_of

# With more than this, a state is taken to be passed on without end.
MOST_BIRTH_STATES = 64


class NoBirthStates(Exception):
    """Newcomers are not confined to a few states. The arguments are the job's key and the reason."""


@dataclass(frozen=True)
class BirthState:
    """Where a life begins. If `source` is given, the state is passed on by those of that life who cross `threshold`.

    Its `place` then has a symbol for each axis, whose value is known once that life has been traced.
    """

    species: int
    place: tuple[Expr, ...]
    source: int | None = None
    threshold: Threshold | None = None

    def is_at(self, species: int, place: Sequence[Expr]) -> bool:
        return species == self.species and digest_of(tuple(place)) == digest_of(self.place)


def fixed_arrival(equation: Equation, threshold: Threshold) -> tuple[Expr, ...] | None:
    """Return where all who cross arrive, unless that depends on the life that they have had."""
    place = tuple(at_level(threshold, part) for part in threshold.birth.point)
    fields = [name for name, seen in equation.observables.items() if seen.is_field]
    return None if any(STATE.occurs_in(part) or not part.names.isdisjoint(fields) for part in place) else place


def _fixed_states(equation: Equation) -> list[BirthState]:
    found = []
    for index, species in enumerate(equation.species):
        for birth in equation.births_into(index):
            if birth.spreads:
                raise NoBirthStates(birth.key, "newcomers are spread out, or take their state from a parent of any age")
        for arrival in species.immigration:
            if arrival.spans:
                raise NoBirthStates(arrival.key, "immigrants are spread out")
        found += [BirthState(index, one.point) for one in (*equation.births_into(index), *species.immigration)]
        for threshold in species.thresholds:
            if threshold.birth.spans:
                raise NoBirthStates(threshold.key, "those who cross are spread out")
            if threshold.birth.into != NOWHERE and (place := fixed_arrival(equation, threshold)):
                found.append(BirthState(threshold.birth.into, place))
    return list({digest_of(state): state for state in found}.values())


def birth_states(equation: Equation) -> list[BirthState]:
    """List all birth states, each after its source. Raises NoBirthStates unless they are few."""
    found = _fixed_states(equation)
    for source, state in enumerate(found):  # this reaches the ones that it adds
        for threshold in equation.species[state.species].thresholds:
            if not fixed_arrival(equation, threshold):
                place = tuple(symbol(f"arrival {len(found)} {axis}") for axis in range(equation.axes))
                found.append(BirthState(threshold.birth.into, place, source, threshold))
                if len(found) > MOST_BIRTH_STATES:
                    raise NoBirthStates(threshold.key, "a state is passed on through thresholds time and again")
    for index, species in enumerate(equation.species):
        if not any(state.species == index for state in found):
            raise NoBirthStates(species.key, "nobody joins it at a fixed state, or descends from anyone who did")
    return found
