"""A model's life histories as compiled formulas, with their derivatives."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Integers
from parspm.equilibria.formulas import Formulas, Routine, compile_formulas
from parspm.equilibria.histories.switches import Switches, margin
from parspm.equilibria.inputs import Inputs
from parspm.model.derivatives import derivative
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, apply, substitute, symbol, total, walk
from parspm.model.python_rate import PythonRate
from parspm.model.states import STATE, Interval, X

_BIRTH_RATE, _LOG_SURVIVAL = symbol("birth rate"), symbol("log survival")


@dataclass(frozen=True, eq=False)
class LifeCycle:
    """How the members of one species live. Yield k adds to the unknown `rows[k]`.

    The slopes are by the states, and then by the entries of a point at `columns`. `formulas` are all that is used.
    """

    states: int
    modes: int
    rows: Integers
    columns: Integers
    formulas: Sequence[Expr]
    is_opaque: bool


@dataclass(frozen=True)
class BirthState:
    species: int
    at: Expr


def birth_states(equation: Equation) -> list[BirthState]:
    found = {}
    for index, species in enumerate(equation.species):
        for at in [*(birth.at for birth in equation.births_into(index)), *(one.at for one in species.immigration)]:
            assert at
            found[index, at.digest] = BirthState(index, at)
    return list(found.values())


def _inside(domain: Interval) -> list[Expr]:
    """A guard for each end."""
    low, high = domain
    return [
        ONE if end.op == "constant" and math.isinf(end.value) else guard
        for end, guard in ((low, margin(low, X)), (high, margin(X, high)))
    ]


class HistoryModel:
    """The unknowns are the scalars, among them the total of each hierarchy, and the birth rate at each birth state.

    The routine `direct` gives rows of a value and its slopes: for each environment variable's rate, each birth
    state's immigration, and each birth state.
    """

    def __init__(self, equation: Equation, followed: str | None) -> None:
        self.equation, self.births = equation, birth_states(equation)
        self._hierarchies = {name: seen for name, seen in equation.observables.items() if seen.is_field}
        self.inputs = Inputs.of(equation, followed, list(self._hierarchies))
        self.first_birth = len(self.inputs.unknown)
        self.direct_rows = np.r_[: len(equation.environment), self.first_birth + np.arange(len(self.births))]
        self._formulas = [
            Formulas("direct", [], [part for e in self._direct() for part in (e, *self.inputs.slopes(e))])
        ]
        self.cycles = [self._cycle(index) for index in range(len(equation.species))]
        self.routines: dict[str, Routine] = compile_formulas(self.inputs.names, self._formulas)

    def _direct(self) -> list[Expr]:
        arrivals = [
            total(a.rate for a in self.equation.species[b.species].immigration if a.at and a.at.digest == b.at.digest)
            for b in self.births
        ]
        return [*(v.rate for v in self.equation.environment.values()), *arrivals, *(b.at for b in self.births)]

    def _weights(self, index: int) -> dict[int, Expr]:
        """What an individual adds to each unknown, by its row."""
        equation, weights = self.equation, {}
        for name, observable in equation.observables.items():
            if observable.species == index:
                weights[self.inputs.unknown.index(name)] = observable.formula
        for row, state in enumerate(self.births, self.first_birth):
            births = [b for b in equation.species[index].births if b.into == state.species and b.at]
            if rates := [birth.rate for birth in births if birth.at and birth.at.digest == state.at.digest]:
                weights[row] = total(rates)
        return weights

    def _cycle(self, index: int) -> LifeCycle:
        species, weights = self.equation.species[index], self._weights(index)
        own = {name: seen for name, seen in self._hierarchies.items() if seen.species == index}
        sums = {name: symbol(f"younger {name}") for name in own}
        fields = {name: sums[name] if own[name].kind == "smaller" else symbol(name) - sums[name] for name in own}
        written = [substitute(e, fields) for e in (species.growth, species.mortality, *weights.values())]
        states = [state.value for state in (_BIRTH_RATE, X, _LOG_SURVIVAL, *sums.values())]
        switches = Switches(written, set(states))
        growth, mortality, *frozen = switches.formulas
        yields = [apply("exp", _LOG_SURVIVAL) * weight for weight in frozen]
        flows = dict(zip(weights, (_BIRTH_RATE * one for one in yields), strict=True))
        motion = [ZERO, growth, -mortality, *(flows[self.inputs.unknown.index(name)] for name in own)]
        inside, varying = _inside(species.domain), [*states, *switches.modes]
        used = set().union(*(e.names for e in (*written, *inside, *(b.at for b in self.births if b.species == index))))
        columns = [k for k, name in enumerate(self.inputs.unknown) if name in used]

        def held(formulas: Sequence[Expr]) -> list[Expr]:
            return [substitute(e, {STATE.own: apply("clamp", X, *species.domain)}) for e in formulas]

        def slopes(formulas: Sequence[Expr]) -> list[Expr]:
            found = []
            for formula in formulas:
                by_inputs = self.inputs.slopes(formula)
                found += [*(derivative(formula, name) for name in states), *(by_inputs[k] for k in columns)]
                found += [ZERO, by_inputs[-1]]  # the birth rate acts through the first state
            return found

        rates = [*held([*motion, *yields]), *inside, *held([*switches.guards, derivative(growth, STATE.own)])]
        changes = [*held(slopes([*motion, *flows.values()])), *slopes(inside), *held(slopes(switches.guards))]
        self._formulas += [
            Formulas(f"rates_{index}", varying, rates),
            Formulas(f"modes_{index}", varying, held(list(switches.modes.values()))),
            Formulas(f"slopes_{index}", varying, changes),
        ]
        is_opaque = any(isinstance(node.value, PythonRate) for node in walk(*written))
        rows = np.array(list(weights), np.int64)
        return LifeCycle(len(states), len(switches.modes), rows, np.array(columns, np.int64), written, is_opaque)


@functools.lru_cache(maxsize=64)
def history_model(equation: Equation, followed: str | None) -> HistoryModel:
    return HistoryModel(equation, followed)
