"""Integrate the environment's ODEs, with the population's integrals frozen."""

from collections.abc import Mapping

from parspm.codegen.program import Cause
from parspm.model.equation import Equation
from parspm.model.expression import Expr, apply, folded, substitute, symbol, where
from parspm.model.passage import Passage
from parspm.solver.operators.checks import not_finite
from parspm.solver.program import H, Routine

_REMEDY = "Check the formula, or lower dt."
# A sub-step is at most this over |∂rate/∂variable|, a quarter of the midpoint rule's limit of stability, 2.
_STIFFNESS = 0.5
_MOST_SUBSTEPS = 4096  # a variable that needs more is reported as too fast for the step
# The difference quotient's step is relative, near the root of the rounding error, and absolute at 0.
_RELATIVE_NUDGE, _NUDGE_AT_ZERO = 1e-7, 1e-100
#: A sub-step is halved while its midpoint and Euler results differ by more than this share of the variable.
SUBSTEP_ERROR = symbol("@substep error")


def environment_rates(routine: Routine) -> list[Expr]:
    return [variable.rate for variable in routine.program.equation.environment.values()]


def environment_at_start(equation: Equation) -> dict[str, Expr]:
    """Return the symbol that holds each variable's value at the start of the step."""
    return {name: symbol(f"@start {name}") for name in equation.environment}


def remember_environment(routine: Routine) -> None:
    starts = environment_at_start(routine.program.equation)
    routine.assign({start.value: symbol(name) for name, start in starts.items()})


def step_environment(routine: Routine) -> None:
    """Take one explicit Euler step."""
    rates = {name: variable.rate for name, variable in routine.program.equation.environment.items()}
    _require_finite(routine, rates, ".rate")
    routine.assign({name: symbol(name) + H * rate for name, rate in rates.items()})
    _require_finite(routine, {name: symbol(name) for name in rates}, "")


def flow_environment(routine: Routine, span: Expr) -> None:
    """Advance the values that `remember_environment` kept over `span`, by adaptive steps of the midpoint rule."""
    variables = routine.program.equation.environment
    if not variables:
        return
    rates = {name: Passage(H).averaged(v.rate, v.rate) for name, v in variables.items()}
    left, length, shortest = symbol("@left"), symbol("@length"), span / _MOST_SUBSTEPS
    routine.assign(environment_at_start(routine.program.equation) | {left.value: span, length.value: span})
    with routine.block("while {} > 0", left):
        _require_finite(routine, rates, ".rate")
        stiffness = {name: _own_derivative(name, rate) for name, rate in rates.items()}
        message = "{key} changes too fast {place}: its derivative is {value}. Use dt below {limit}."
        keys, bound = {name: f"{variable.key}.rate" for name, variable in variables.items()}, 2 * _MOST_SUBSTEPS
        routine.require([Cause(keys[n], j, j * shortest > 2, message, bound=bound) for n, j in stiffness.items()])
        stable = apply("max", shortest, apply("/", _STIFFNESS, folded("max", stiffness.values())))
        routine.assign({length.value: folded("min", [length, left, stable])})
        middle = {name: symbol(name) + (0.5 * length) * rate for name, rate in rates.items()}
        changes = {name: length * substitute(rate, middle) for name, rate in rates.items()}
        allowed = {name: SUBSTEP_ERROR * (abs(symbol(name)) + abs(change)) for name, change in changes.items()}
        close = [abs(changes[name] - length * rates[name]) <= allowed[name] for name in rates]
        taken = folded("and", close) | (length <= shortest)
        moved = {name: where(taken, symbol(name) + change, symbol(name)) for name, change in changes.items()}
        progress = {left.value: where(taken, left - length, left), length.value: where(taken, 2, 0.5) * length}
        routine.assign(moved | progress)
        _require_finite(routine, {name: symbol(name) for name in rates}, "")


def _own_derivative(name: str, rate: Expr) -> Expr:
    """Estimate |∂rate/∂variable| from the side where it is smaller, so that a jump is not taken for stiffness."""
    nudge = _RELATIVE_NUDGE * abs(symbol(name)) + _NUDGE_AT_ZERO
    ahead, behind = (abs(substitute(rate, {name: symbol(name) + side * nudge}) - rate) for side in (1.0, -1.0))
    size = where(behind < ahead, behind, ahead) / nudge
    return where(size > 0, size, 0)


def _require_finite(routine: Routine, values: Mapping[str, Expr], suffix: str) -> None:
    variables = routine.program.equation.environment
    routine.require([not_finite(variables[name].key + suffix, value, remedy=_REMEDY) for name, value in values.items()])
