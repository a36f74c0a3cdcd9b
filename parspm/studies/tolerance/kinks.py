"""Whether a run has crossed a kink that everybody feels at once, as `max(food - 1, 0)` when the food passes 1.

Where in a step that happens is a matter of chance. Its error is as large as the scheme's own, and does not extrapolate.
"""

import functools

import numpy as np

from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate, replaced, symbol, walk
from parspm.model.states import STATE
from parspm.solver.columns import own_moments, series_columns
from parspm.solver.running.simulation import Simulation
from parspm.solver.tracking import Findings, Tracker

KINKED = "kinks crossed"


@functools.lru_cache(maxsize=64)
def _margins(equation: Equation) -> list[tuple[int, Expr]]:
    """For each kink that the integrals or the environment move: a species, and a formula that changes sign there."""
    totals, found = {*equation.integrals, *equation.environment}, []
    known = {*totals, *equation.parameters, *STATE.owns, "t"}
    columns = {formula: symbol(name) for name, formula in equation.integrals.items()}
    rates = [variable.rate for variable in equation.environment.values()]
    for index in range(len(equation.species)):
        for node in walk(*equation.formulas_of(index), *rates):
            if node.op in ("abs", "min", "max"):
                margin = replaced(node.args[0] if node.op == "abs" else node.args[0] - node.args[1], columns)
                if margin.names & totals and margin.names <= known:
                    found.append((index, margin))
    return found


class Kinks(Tracker):
    def report(self, simulation: Simulation) -> Findings:
        margins = _margins(simulation.equation)
        return Findings({KINKED: sum(_is_crossed(simulation, index, margin) for index, margin in margins)})


def _is_crossed(simulation: Simulation, index: int, margin: Expr) -> bool:
    """Whether the margin changes its sign, and never has two on the two sides of the species' mean."""
    series = dict(zip(series_columns(simulation.equation), simulation.series.T, strict=True))
    moments, signs = [one for one in own_moments(simulation.equation) if one.species == (index,)], []
    for side in (-0.5, 0.5):
        states = {STATE.owns[one.axis]: series[one.mean] + side * np.sqrt(series[one.variance]) for one in moments}
        signs.append(np.sign(evaluate(margin, {**simulation.parameters, **series, **states})))
    below, above = signs
    return bool((below < 0).any() and (below > 0).any() and not (below * above < 0).any())
