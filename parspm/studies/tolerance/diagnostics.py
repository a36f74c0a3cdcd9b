"""Report what error control must know of a run besides its results. `model.scales` defines a result's scale."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate, replaced, symbol, walk
from parspm.model.scales import (
    NEGLIGIBLE_MASS,
    absolute_integral,
    absolute_sum,
    amount_scale,
    mean_scale,
    variance_scale,
)
from parspm.model.states import STATE
from parspm.solver.columns import all_moments, named_sample, named_series, own_moments
from parspm.solver.operators.rate_monitor import UNRESOLVED
from parspm.solver.running.simulation import Simulation
from parspm.solver.schedule import GROWTH_FROM
from parspm.solver.tracking import Findings, Tracker, as_values
from parspm.studies.simulate.output import Count

# A kink is tested so many standard deviations to either side of a species' mean state.
_KINK_OFFSET = 0.5


@dataclass(frozen=True)
class Diagnostics:
    """`scales` has each result's scale, which is infinite where the result has no meaning.

    `unresolved_steps` were too long for some rate. `kinks` counts the kinks of the rates that everybody crossed at
    once, as with `max(food - 1, 0)` when the food passes 1. Where in a step that happens is chance, so the error does
    not extrapolate. If the run ended once it had settled, `remaining_drift` is how far each result may still move.
    """

    scales: Mapping[str, float]
    unresolved_steps: float
    kinks: int
    remaining_drift: Mapping[str, float] = field(default_factory=dict)


class DiagnosticsTracker(Tracker):
    def __init__(self, counts: Sequence[Count]) -> None:
        self._counts = counts

    def report(self, simulation: Simulation) -> Findings:
        scales, unresolved = _scales(simulation, self._counts), simulation.value(UNRESOLVED)
        kinks = sum(_is_crossed_at_once(simulation, *kink) for kink in _kinks(simulation.equation))
        return Findings(as_values(Diagnostics(scales, 0.0 if math.isnan(unresolved) else unresolved, kinks)))


def _scales(simulation: Simulation, counts: Sequence[Count]) -> dict[str, float]:
    equation, series, final = simulation.equation, simulation.series, simulation.measures()
    last, peak = named_sample(equation, series[-1]), named_sample(equation, np.fmax.reduce(np.abs(series), initial=0.0))
    known, scales = {**simulation.parameters, **last}, {}
    for name, late in named_series(equation, series[len(series) // 2 :]).items():
        whole = absolute_integral(equation, name, known, final) if name in equation.integrals else 0.0
        if (late > 0).any() and (late < 0).any():  # It passes through 0, so its last value is small only by chance.
            scales[name] = amount_scale(float(np.abs(late).max()), whole=whole)
        else:
            scales[name] = amount_scale(last[name], peak[name], whole)
    for one in all_moments(equation):
        moments = last[one.mean], last[one.variance], peak[one.variance]
        scales[one.mean], scales[one.variance] = mean_scale(*moments), variance_scale(*moments)
        if not last[one.mass] > NEGLIGIBLE_MASS:
            scales[one.mean] = scales[one.variance] = math.inf
    span = (1 - GROWTH_FROM) * last["t"]
    scales["growth_rate"] = 1 / span if span and last["mass"] > NEGLIGIBLE_MASS else math.inf
    for count in counts:
        whole = sum(absolute_sum(count.weight, known, final[index]) for index in count.species)
        scales[count.name] = amount_scale(0.0, whole=whole) * (scales["mass"] / last["mass"] if last["mass"] else 0.0)
    return scales


@functools.lru_cache(maxsize=64)
def _kinks(equation: Equation) -> list[tuple[int, Expr]]:
    """List each kink that an integral or the environment moves, as a species and a formula that changes sign there."""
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


def _is_crossed_at_once(simulation: Simulation, index: int, margin: Expr) -> bool:
    """Tell whether the margin changes sign in time, but never differs in sign between the two sides of the mean."""
    series = named_series(simulation.equation, simulation.series)
    moments, signs = [one for one in own_moments(simulation.equation) if one.species == (index,)], []
    for side in (-_KINK_OFFSET, _KINK_OFFSET):
        states = {STATE.owns[one.axis]: series[one.mean] + side * np.sqrt(series[one.variance]) for one in moments}
        signs.append(np.sign(evaluate(margin, {**simulation.parameters, **series, **states})))
    below, above = signs
    return bool((below < 0).any() and (below > 0).any() and not (below * above < 0).any())
