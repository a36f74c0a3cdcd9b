"""The environment's ODEs."""

from parspm.model.expression import Expr, symbol
from parspm.solver.program import Routine
from parspm.solver.schemes.checks import not_finite


def environment_rates(routine: Routine) -> list[Expr]:
    return [variable.rate for variable in routine.program.equation.environment.values()]


def remember_environment(routine: Routine) -> None:
    routine.assign({f"@start {name}": symbol(name) for name in routine.program.equation.environment})


def advance_environment(routine: Routine, span: Expr) -> None:
    """From the remembered values, along the present rates."""
    variables = routine.program.equation.environment
    remedy = "Check the formula, or lower dt if the equation is stiff."
    routine.require([not_finite(f"{v.key}.rate", v.rate, remedy=remedy) for v in variables.values()])
    routine.assign({name: symbol(f"@start {name}") + span * v.rate for name, v in variables.items()})
    routine.require([not_finite(v.key, symbol(name), remedy=remedy) for name, v in variables.items()])
