"""Why a density over several states cannot be held on a product of meshes."""

from collections.abc import Iterator

from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, walk
from parspm.model.states import MOST_SPREAD_STATES, STATE
from parspm.model.structure import is_jump
from parspm.model.terms import Birth, expressions_in


def obstacles(equation: Equation) -> Iterator[tuple[str, str]]:
    """Yield each obstacle as a key of the job and a reason."""
    fixed = set(equation.parameters)
    for index, species in enumerate(equation.species):
        if equation.axes > MOST_SPREAD_STATES or len(species.space.axes) < equation.axes:
            yield species.key, f"all species must then have the same states, and at most {MOST_SPREAD_STATES}"
        for state in species.states:
            if state.growth is ZERO and state.diffusion is ZERO:
                yield state.path, "this state neither grows nor diffuses"
            if any(is_jump(node) and STATE.occurs_in(node) for node in walk(state.growth)):
                yield f"{state.path}.growth", "its growth jumps, so that individuals may pile up"
        for threshold in species.thresholds:
            yield threshold.key, "such a density cannot have a threshold"
        for arrival in species.immigration:
            if len(arrival.spans) < equation.axes or not all(e.names <= fixed for e in expressions_in(arrival.place)):
                yield arrival.key, "its immigrants must be spread over a fixed box"
        for birth in species.births:
            yield from ((birth.key, reason) for reason in _of_birth(equation, birth, fixed))
        fields = {name for name, seen in equation.observables.items() if seen.is_field}
        for node in walk(*equation.formulas_of(index), *(arrival.rate for arrival in species.immigration)):
            states = node.names & {*STATE.owns, *fields}
            if is_jump(node) and states and (len(states) > 1 or not node.names <= {*fixed, *STATE.owns}):
                yield species.key, "a rate jumps elsewhere than at a fixed value of one state"


def _of_birth(equation: Equation, birth: Birth, fixed: set[str]) -> Iterator[str]:
    if len(birth.spans) > 1 or (birth.kernel and not birth.is_continuous):
        yield "its kernel must be continuous, and spread only one state"
    points = 0
    for axis, (part, state) in enumerate(zip(birth.place, equation.species[birth.into].states, strict=True)):
        formulas = [part] if isinstance(part, Expr) else expressions_in((part, birth.kernel))
        if not all(formula.names <= {*fixed, STATE.owns[axis], STATE.partners[axis]} for formula in formulas):
            yield f"the offspring's {state.name} must follow from nothing but its parent's and the parameters"
        if isinstance(part, Expr) and not STATE.occurs_in(part):
            points += 1
            if points > 1 or all(part.digest != end.digest for end in state.domain):
                yield "its newcomers may have only one state fixed, at an end of its domain"
