"""Write out the formulas along the life of one species' members, with their derivatives."""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Integers
from parspm.discretisations.fluxes import comparisons_in
from parspm.discretisations.formulas import Formulas
from parspm.discretisations.inputs import Inputs
from parspm.discretisations.renewal.layout import POSITION
from parspm.discretisations.renewal.switches import Switches, margin
from parspm.measures.rounding import TINY
from parspm.model.derivatives import derivative
from parspm.model.equation import Equation
from parspm.model.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    evaluate,
    folded,
    replaced,
    substitute,
    symbol,
    total,
    walk,
    where,
)
from parspm.model.python_rate import PythonRate
from parspm.model.states import OWN, STATE, Interval

_BIRTH_RATE, _LOG_SURVIVAL = symbol("birth rate"), symbol("log survival")
# A value at which no formula is likely to vanish by chance.
_ANY_VALUE = 1 / math.pi


@dataclass(frozen=True, eq=False)
class Contributions:
    """What an individual adds to the unknowns, by their rows.

    It adds `weights` per unit of age, `crossing` at each threshold, and `leaving` at an end of the domain. The
    thresholds in `passing` hand on a state. `places` are the formulas of its birth states.
    """

    weights: Mapping[int, Expr]
    crossing: Sequence[Mapping[int, Expr]]
    leaving: Mapping[int, Expr]
    passing: frozenset[int]
    places: Sequence[Expr]


@dataclass(frozen=True, eq=False)
class LifeCycle:
    """The shape of the life history of one species' members."""

    #: The numbers of states and of modes, as in `layout`.
    states: int
    modes: int
    #: Yield k adds to the unknown `rows[k]`.
    rows: Integers
    #: Slopes are by the states, and then by these entries of a point.
    columns: Integers
    #: All formulas that are evaluated along a life.
    formulas: Sequence[Expr]
    #: The names of the axes.
    names: Sequence[str]
    #: The axes by which hierarchies rank individuals.
    ordering: frozenset[int]
    #: The thresholds that hand on a state.
    passing: frozenset[int]
    #: The first state that can change the rate of an earlier one.
    first_fed_back: int
    #: Whether anything is yielded or passed on at the moment of leaving.
    has_exit_yield: bool
    has_python_rate: bool

    @property
    def positions(self) -> slice:
        return slice(POSITION, POSITION + len(self.names))


def _inside(state: Expr, domain: Interval) -> list[Expr]:
    """Return a guard for each end of the domain, which is positive inside it."""
    low, high = domain
    return [
        ONE if end.op == "constant" and math.isinf(end.value) else guard
        for end, guard in ((low, margin(low, state)), (high, margin(state, high)))
    ]


def _gap(test: Expr, sides: Mapping[Expr, Expr], is_lenient: bool) -> Expr:
    """Return a formula that is negative once the test holds by more than rounding or, if lenient, up to rounding."""
    if test.op in ("and", "or"):
        return apply("max" if test.op == "and" else "min", *(_gap(arg, sides, is_lenient) for arg in test.args))
    low, high = (sides[arg] for arg in test.args)
    return -margin(low, high) if is_lenient else margin(high, low)


def _stiffness(slopes: Sequence[Sequence[Expr]]) -> Expr:
    """Estimate the spectral radius of the speeds' Jacobian from its cycles, which are free of the states' units."""
    axes = range(len(slopes))
    found = [abs(slopes[k][k]) for k in axes]
    paths = links = {(j, k): abs(slopes[j][k]) for j in axes for k in axes if j != k and slopes[j][k] is not ZERO}
    for length in range(2, len(slopes) + 1):
        longer: dict[tuple[int, int], Expr] = {}
        for (start, middle), path in paths.items():
            for end in (end for end in axes if (middle, end) in links):
                longer[start, end] = longer.get((start, end), ZERO) + path * links[middle, end]
        paths = longer
        if cycles := [paths[k, k] for k in axes if (k, k) in paths]:
            found.append(apply("power", total(cycles), 1 / length))
    return folded("max", found)


def _with_real_roots(formula: Expr, larger: Set[str]) -> Expr:
    """Keep the base of a fractional power positive if it vanishes with the `larger` sums, as it does in old age.

    A sum is a difference there, so rounding or a total that is too small would take the base below zero.
    """
    roots: dict[Expr, Expr] = {}
    for node in walk(formula):
        if node.op in ("sqrt", "power") and not node.args[0].names.isdisjoint(larger):
            base, *exponent = (replaced(arg, roots) for arg in node.args)
            if evaluate(node.args[0], dict.fromkeys(base.names, _ANY_VALUE) | dict.fromkeys(larger, 0.0)) == 0:
                least = where(apply("floor", *exponent) < exponent[0], TINY, -math.inf) if exponent else TINY
                roots[node] = apply(node.op, apply("clamp", base, least, math.inf), *exponent)
    return replaced(formula, roots)


def life_cycle(equation: Equation, index: int, inputs: Inputs, adds: Contributions) -> tuple[LifeCycle, list[Formulas]]:
    """Describe a species' life, and list the formulas to compile for it.

    Those are `rates`, `modes` and `slopes` as in `layout` and `response`, and `ends` as in `Life`.
    """
    species, axes = equation.species[index], OWN[: equation.axes]
    own = {name: seen for name, seen in equation.observables.items() if seen.is_field and seen.species == index}
    sums = {name: symbol(f"younger {name}") for name in own}
    fields = {name: sums[name] if own[name].kind == "smaller" else symbol(name) - sums[name] for name in own}
    rows = list(dict.fromkeys([*adds.weights, *(row for one in adds.crossing for row in one), *adds.leaving]))
    states = [state.value for state in (_BIRTH_RATE, _LOG_SURVIVAL, *axes, *sums.values())]
    sides = [side for one in species.thresholds for comparison in comparisons_in(one.test) for side in comparison.args]
    given = [*species.speeds, species.mortality, *adds.weights.values(), *sides]
    larger = {name for name, seen in own.items() if seen.kind == "larger"}
    written = [substitute(_with_real_roots(formula, larger), fields) for formula in given]
    switches = Switches(written, set(states))
    frozen = dict(zip(given, switches.formulas, strict=True))
    survival, speeds = apply("exp", _LOG_SURVIVAL), [frozen[speed] for speed in species.speeds]
    yields = {row: survival * frozen[adds.weights[row]] if row in adds.weights else ZERO for row in rows}
    flows = {row: ZERO if one is ZERO else _BIRTH_RATE * one for row, one in yields.items()}
    motion = [ZERO, -frozen[species.mortality], *speeds, *(flows[inputs.unknown.index(name)] for name in own)]
    inside = [guard for x, state in zip(axes, species.states, strict=True) for guard in _inside(x, state.domain)]
    guards = [*switches.guards, *(_gap(one.test, frozen, is_lenient=False) for one in species.thresholds)]
    fate, last = ZERO, [adds.leaving.get(row, ZERO) for row in rows]
    for k, threshold in reversed(list(enumerate(species.thresholds))):
        holds = _gap(threshold.test, frozen, is_lenient=True) <= 0
        fate = where(holds, k + 1, fate)
        counts = [substitute(_with_real_roots(adds.crossing[k].get(row, ZERO), larger), fields) for row in rows]
        last = [where(holds, count, otherwise) for count, otherwise in zip(counts, last, strict=True)]
    exit_yield = [ZERO if count is ZERO else survival * count for count in last]
    arrivals = [substitute(part, fields) for one in species.thresholds for part in one.birth.point]
    ends = [*exit_yield, *(_BIRTH_RATE * one for one in exit_yield), *arrivals]
    used = set().union(*(formula.names for formula in (*written, *inside, *ends, *adds.places)))
    columns = [k for k, name in enumerate(inputs.unknown) if name in used]
    clamped = {x: apply("clamp", x, *state.domain) for x, state in zip(axes, species.states, strict=True)}

    def within_domain(formulas: Sequence[Expr]) -> list[Expr]:
        return [replaced(formula, clamped) for formula in formulas]

    def slopes(formulas: Sequence[Expr]) -> list[Expr]:
        found = []
        for formula in formulas:
            by_inputs = inputs.slopes(formula)
            found += [*(derivative(formula, name) for name in states), *(by_inputs[k] for k in columns)]
            found += [ZERO, by_inputs[-1]]  # the birth rate acts through the first state
        return found

    speed_slopes = [[derivative(speed, name) for name in STATE.owns[: len(axes)]] for speed in speeds]
    hints = [*(row[k] for k, row in enumerate(speed_slopes)), fate, _stiffness(speed_slopes)]
    results = {
        "rates": [*within_domain([*motion, *yields.values()]), *inside, *within_domain([*guards, *hints])],
        "modes": within_domain(list(switches.modes.values())),
        "slopes": [*within_domain(slopes([*motion, *flows.values()])), *slopes(inside), *within_domain(slopes(guards))],
    }
    if has_exit_yield := any(one is not ZERO for one in exit_yield) or bool(adds.passing):
        results["ends"] = within_domain([part for formula in ends for part in (formula, *slopes([formula]))])
    is_in_order = all(slope is ZERO for k, row in enumerate(speed_slopes) for slope in row[k + 1 :])
    cycle = LifeCycle(
        states=len(states),
        modes=len(switches.modes),
        rows=np.array(rows, np.int64),
        columns=np.array(columns, np.int64),
        formulas=written,
        names=[state.name for state in species.states],
        ordering=frozenset(seen.axis for seen in own.values()),
        passing=adds.passing,
        first_fed_back=POSITION + len(axes) if is_in_order else POSITION,
        has_exit_yield=has_exit_yield,
        has_python_rate=any(isinstance(node.value, PythonRate) for node in walk(*written)),
    )
    return cycle, [Formulas(f"{name}_{index}", [*states, *switches.modes], found) for name, found in results.items()]
