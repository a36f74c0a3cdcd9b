"""The environment's ODEs, with the population's integrals frozen."""

from collections.abc import Mapping

from parspm.codegen.program import Cause
from parspm.model.equation import Equation
from parspm.model.expression import Expr, apply, folded, substitute, symbol, where
from parspm.model.passage import Passage
from parspm.solver.operators.checks import not_finite
from parspm.solver.program import H, Routine

_REMEDY = "Check the formula, or lower dt."
# A sub-step is at most _STIFFNESS over the rate's own derivative, and is halved while its midpoint and
# Euler forms differ by over SUBSTEP_ERROR of the variable.
_STIFFNESS, _MOST_SUBSTEPS = 0.5, 4096
SUBSTEP_ERROR = symbol("@substep error")


def environment_rates(routine: Routine) -> list[Expr]:
    return [variable.rate for variable in routine.program.equation.environment.values()]


def remembered(equation: Equation) -> dict[str, Expr]:
    """Each variable as it was when the step began."""
    return {name: symbol(f"@start {name}") for name in equation.environment}


def remember_environment(routine: Routine) -> None:
    routine.assign({start.value: symbol(name) for name, start in remembered(routine.program.equation).items()})


def step_environment(routine: Routine) -> None:
    """One Euler step."""
    rates = {name: variable.rate for name, variable in routine.program.equation.environment.items()}
    _require_finite(routine, rates, ".rate")
    routine.assign({name: symbol(name) + H * rate for name, rate in rates.items()})
    _require_finite(routine, {name: symbol(name) for name in rates}, "")


def flow_environment(routine: Routine, span: Expr) -> None:
    """From the remembered values, by the midpoint rule. A fast resource gets shorter steps of its own."""
    variables = routine.program.equation.environment
    if not variables:
        return
    rates = {name: Passage(H).averaged(v.rate, v.rate) for name, v in variables.items()}
    left, length, shortest = symbol("@left"), symbol("@length"), span / _MOST_SUBSTEPS
    routine.assign(remembered(routine.program.equation) | {left.value: span, length.value: span})
    with routine.block("while {} > 0", left):
        _require_finite(routine, rates, ".rate")
        stiffness = {name: _own_derivative(name, rate) for name, rate in rates.items()}
        message = "{key} changes too fast {place}: its derivative is {value}. Use dt below {limit}."
        routine.require(
            [
                Cause(f"{variables[n].key}.rate", j, j * shortest > 2, message, bound=2 * _MOST_SUBSTEPS)
                for n, j in stiffness.items()
            ]
        )
        stable = apply("max", shortest, apply("/", _STIFFNESS, folded("max", stiffness.values())))
        routine.assign({length.value: folded("min", [length, left, stable])})
        middle = {name: symbol(name) + (0.5 * length) * rate for name, rate in rates.items()}
        changes = {name: length * substitute(rate, middle) for name, rate in rates.items()}
        close = [
            abs(changes[n] - length * rates[n]) <= SUBSTEP_ERROR * (abs(symbol(n)) + abs(changes[n])) for n in rates
        ]
        taken = folded("and", close) | (length <= shortest)
        moved = {name: where(taken, symbol(name) + change, symbol(name)) for name, change in changes.items()}
        routine.assign(
            moved | {left.value: where(taken, left - length, left), length.value: where(taken, 2, 0.5) * length}
        )
        _require_finite(routine, {name: symbol(name) for name in rates}, "")


def _own_derivative(name: str, rate: Expr) -> Expr:
    """Its size, from the side where it is smaller, so that a jump is not taken for stiffness."""
    nudge = 1e-7 * abs(symbol(name)) + 1e-100
    ahead, behind = (abs(substitute(rate, {name: symbol(name) + side * nudge}) - rate) for side in (1.0, -1.0))
    size = where(behind < ahead, behind, ahead) / nudge
    return where(size > 0, size, 0)


def _require_finite(routine: Routine, values: Mapping[str, Expr], suffix: str) -> None:
    variables = routine.program.equation.environment
    routine.require([not_finite(variables[name].key + suffix, value, remedy=_REMEDY) for name, value in values.items()])
