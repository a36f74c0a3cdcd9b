"""Why a density over several states cannot be held on a product of meshes."""

from collections.abc import Iterator, Set

from parspm.discretisations.fluxes import NOWHERE, level_of
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, walk
from parspm.model.states import MOST_SPREAD_STATES, STATE
from parspm.model.structure import is_jump
from parspm.model.terms import Birth, Species, expressions_in


def obstacles(equation: Equation) -> Iterator[tuple[str, str]]:
    """Yield each obstacle as a key of the job and a reason."""
    fixed = set(equation.parameters)
    for index, species in enumerate(equation.species):
        if equation.axes > MOST_SPREAD_STATES or len(species.space.axes) < equation.axes:
            yield species.key, f"all species must then have the same states, and at most {MOST_SPREAD_STATES}"
        for axis, state in enumerate(species.states):
            if state.growth is ZERO and state.diffusion is ZERO and not _is_spread(equation, axis):
                yield state.path, "this state neither grows nor diffuses, and no kernel or immigration spreads it"
            if any(is_jump(node) and STATE.occurs_in(node) for node in walk(state.growth)):
                yield f"{state.path}.growth", "its growth jumps, so that individuals may pile up"
        for threshold in species.thresholds:
            if not (level := level_of(threshold)) or not threshold.test.names <= {*fixed, STATE.owns[level[0]]}:
                yield threshold.key, "a threshold must be at a level of one state that parameters set"
            elif threshold.birth.into != NOWHERE:
                yield from ((threshold.key, reason) for reason in _of_birth(equation, threshold.birth, level[0]))
        for arrival in species.immigration:
            points = {STATE.owns[axis] for axis in range(len(arrival.place)) if axis not in arrival.spans}
            if not all(e.names <= fixed for e in expressions_in(arrival.place)):
                yield arrival.key, "where its immigrants arrive must follow from nothing but the parameters"
            yield from ((arrival.key, reason) for reason in _of_points(species, points))
        for birth in species.births:
            yield from ((birth.key, reason) for reason in _of_birth(equation, birth))
        fields = {name for name, seen in equation.observables.items() if seen.is_field}
        for node in walk(*equation.formulas_of(index), *(arrival.rate for arrival in species.immigration)):
            states = node.names & {*STATE.owns, *fields}
            if is_jump(node) and states and (len(states) > 1 or not node.names <= {*fixed, *STATE.owns}):
                yield species.key, "a rate jumps elsewhere than at a fixed value of one state"


def _is_spread(equation: Equation, axis: int) -> bool:
    arrivals = (arrival for species in equation.species for arrival in species.immigration)
    return any(axis in one.spans for one in (*arrivals, *(birth for _, birth in equation.channels)))


def _of_points(species: Species, fixed_states: Set[str]) -> Iterator[str]:
    """Object if newcomers share states that movement cannot spread out. Growth can spread them along just one."""
    states = [state for own, state in zip(STATE.owns, species.states, strict=False) if own in fixed_states]
    speeds = [state.growth for state in states if state.diffusion is ZERO]
    if len(speeds) > 1 or any(speed is ZERO for speed in speeds):
        yield "its newcomers share so many states that they stay on a curve, which no density can hold"


def _of_birth(equation: Equation, birth: Birth, crossed: int | None = None) -> Iterator[str]:
    """Yield a birth's obstacles. At a threshold, all parents have the same state on the axis that is `crossed`."""
    if len(birth.spans) > 1 or (birth.kernel and not birth.is_continuous):
        yield "its kernel must be continuous, and spread only one state"
    points, home = set[str](), equation.species[birth.into]
    for axis, (part, state) in enumerate(zip(birth.place, home.states, strict=True)):
        formulas = [part] if isinstance(part, Expr) else expressions_in((part, birth.kernel))
        if not all(one.names <= {*equation.parameters, STATE.owns[axis], STATE.partners[axis]} for one in formulas):
            yield f"the offspring's {state.name} must follow from nothing but its parent's and the parameters"
        if isinstance(part, Expr) and (axis == crossed or not STATE.occurs_in(part)):
            points.add(STATE.owns[axis])
    yield from _of_points(home, points)
