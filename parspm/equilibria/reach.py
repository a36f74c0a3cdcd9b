"""Choose the discretisation that suits a model, or say why none does."""

import enum

from parspm.discretisations.fluxes import comparisons_in, level_of
from parspm.discretisations.galerkin.reach import obstacles
from parspm.discretisations.renewal.births import NoBirthStates, birth_states
from parspm.errors import InputError
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, walk
from parspm.model.states import STATE
from parspm.model.structure import is_jump, is_smooth_in
from parspm.model.terms import expressions_in

_INSTEAD = "Simulate it instead, with [solver] and [stationary] in place of [equilibria]."


class Method(enum.Enum):
    """The discretisations: renewal equations, atoms, and the discontinuous Galerkin method for a density."""

    RENEWAL = enum.auto()
    ATOMS = enum.auto()
    GALERKIN = enum.auto()


def refusal(key: str, reason: str) -> InputError:
    """Make the error for a model that `[equilibria]` cannot solve, because of the job's `key`."""
    return InputError(f"{key}: [equilibria] cannot solve this model, since {reason}. {_INSTEAD}")


def method_for(equation: Equation) -> Method:
    """Choose the cheapest method that fits a model that has passed `check_rates`. Raises InputError if none does."""
    closed = [
        s
        for index, s in enumerate(equation.species)
        if not (equation.gains_particles(index) or s.diffuses or any(one.birth.into == index for one in s.thresholds))
    ]
    for species in closed:
        if species.moves:
            raise refusal(species.key, "individuals move but nobody is born at another state or immigrates")
        if len(closed) < len(equation.species):
            raise refusal(species.key, "its traits neither move nor mutate, while another species has births")
    if closed:
        _check_atoms(equation)
        return Method.ATOMS
    try:
        _check_renewal(equation)
    except NoBirthStates as obstacle:
        if equation.axes > 1:
            for key, reason in obstacles(equation):
                need = f"{obstacle.args[1]}, which needs a density over several states"
                raise refusal(key, f"{need}, and {reason}") from None
            return Method.GALERKIN
    else:
        return Method.RENEWAL
    for index in range(len(equation.species)):
        _check_profile(equation, index)
    return Method.GALERKIN


def check_rates(equation: Equation) -> None:
    """Refuse the models that no method can solve."""
    for pulse in equation.pulses:
        raise refusal(pulse.key, "a pulse changes the population at set times, so no state is stationary")
    own = [(s.key, (s.states, s.mortality, s.births, s.immigration, s.thresholds)) for s in equation.species]
    parts: list[tuple[str, object]] = [*own, *((o.key, (o.formula,)) for o in equation.observables.values())]
    for key, formulas in [*parts, *((v.key, (v.rate,)) for v in equation.environment.values())]:
        if any("t" in formula.names for formula in expressions_in(formulas)):
            raise refusal(key, "a formula depends on t, so no state is stationary")
    fields = {name for name, seen in equation.observables.items() if seen.is_field}
    for threshold in (one for species in equation.species for one in species.thresholds):
        for test in comparisons_in(threshold.test):
            if test.op == "==":
                raise refusal(threshold.key, "its test has ==, which does not say from which side; >= or <= would")
            if test.names.isdisjoint({*STATE.owns, *fields}) and not test.names <= set(equation.parameters):
                raise refusal(threshold.key, "a comparison has no state in it, so many may cross at one moment")


def check_regulated(equation: Equation) -> None:
    """Refuse a population that is linear beside an environment. The caller has found that it conserves no total."""
    rates = [(s.states, s.mortality, s.births, s.thresholds) for s in equation.species]
    is_free = equation.needs(*expressions_in(rates)).isdisjoint([*equation.observables, *equation.environment])
    if equation.environment and is_free and not equation.immigration:
        raise refusal("model.environment", "the population does not depend on it, and so grows or decays without end")


def _check_atoms(equation: Equation) -> None:
    """Refuse a model without births whose stationary states are not a few atoms at smooth maxima of fitness."""
    varying = {STATE.own}
    for name, seen in equation.observables.items():
        if seen.is_field and not seen.formula.names.isdisjoint(varying):
            varying.add(name)
    for species in equation.species:
        if equation.axes > 1:
            raise refusal(species.key, "it has several states that neither move nor mutate")
        for threshold in species.thresholds:
            raise refusal(threshold.key, "nobody moves towards it")
        if species.mortality.names.isdisjoint(varying):
            raise refusal(species.key, "no trait is fitter than another, so any profile is stationary")
    for seen in equation.observables.values():
        is_smooth = all(is_smooth_in(seen.formula, name) for name in varying)
        if seen.kind in ("larger", "smaller") or (seen.is_field and not is_smooth):
            raise refusal(seen.key, "traits that neither move nor mutate need competition that is smooth in x")


def _check_renewal(equation: Equation) -> None:
    """Raises NoBirthStates unless there are few birth states, and any hierarchy is that of age within one species."""
    for species in equation.species:
        if species.diffuses:
            raise NoBirthStates(species.key, "individuals diffuse")
    owners = [state.species for state in birth_states(equation)]
    for name, seen in equation.observables.items():
        if seen.kind == "interactions":
            raise NoBirthStates(seen.key, "individuals meet in pairs")
        if seen.is_field:
            others = [f for index in set(owners) - {seen.species} for f in equation.formulas_of(index)]
            others += expressions_in([s.thresholds for k, s in enumerate(equation.species) if k != seen.species])
            is_own = owners.count(seen.species) == 1 and not any(name in formula.names for formula in others)
            if not is_own or equation.species[seen.species].speeds[seen.axis] is ZERO:
                raise NoBirthStates(seen.key, "the hierarchy is not that of age among those from one birth state")


def _check_profile(equation: Equation, index: int) -> None:
    """Refuse a species whose density in one state cannot be held on a mesh that only the parameters move."""
    species, known = equation.species[index], {*equation.parameters, *STATE.both}
    for threshold in species.thresholds:
        if not level_of(threshold) or not threshold.test.names <= {STATE.own, *equation.parameters}:
            raise refusal(threshold.key, "a density's mesh can end only at a level that parameters set, as in x >= 2")
    for birth in (birth for _, birth in equation.channels if birth.into == index):
        if birth.kernel and not birth.is_continuous:
            raise refusal(birth.key, "`points` make the kernel a lattice; without them it can be solved")
        if not all(formula.names <= known for formula in expressions_in((birth.at, birth.kernel, birth.support))):
            raise refusal(birth.key, "offspring are spread in a way that depends on the population or the environment")
    places = [(a.key, place) for a in species.immigration for place in expressions_in(a.place)]
    fields = {name for name, seen in equation.observables.items() if seen.is_field}
    for node in walk(*equation.formulas_of(index), *(arrival.rate for arrival in species.immigration)):
        if is_jump(node) and not node.names.isdisjoint({STATE.own, *fields}):
            places.append((species.key, node))
    for key, place in places:
        if moving := sorted(place.names - known):
            raise refusal(key, f"a birth state or a jump moves with {moving[0]}, and the density's mesh cannot")
