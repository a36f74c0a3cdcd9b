"""What a step costs, in units of one particle's step in a simple model."""

import functools

from parspm.model.equation import Equation
from parspm.model.expression import ZERO
from parspm.model.states import STATE
from parspm.solver.methods import spread_points
from parspm.solver.running.compiled import Compiled
from parspm.solver.settings import Settings

# For each particle: watching a threshold, solving its switches, passing mass along one axis of a grid, and a
# reconstruction in one state and in several.
_THRESHOLD, _SWITCH, _GRID, _REDUCTION, _SUBSETS = 3, 10, 8, 10, 150
# With several states, each of a parent's offspring must be sorted into a box and reduced.
_OFFSPRING = 25


def step_effort(compiled: Compiled, settings: Settings, count: int) -> float:
    program, equation = compiled.program, compiled.program.equation
    offspring = (4 if equation.axes == 1 else _OFFSPRING) * equation.fan_out(settings.points)
    heavy = compiled.weight + offspring + _kernel_weight(equation)
    if any(not formula.names.isdisjoint(STATE.both - {STATE.own, STATE.partner}) for formula in program.pairs.values()):
        heavy += len(program.pairs) * count
    else:
        heavy += len(program.pairs) * (4 if program.matrices else 2 * min(count, 64))
    return float(100 + count * heavy + 12 * spread_points(equation, settings))


@functools.lru_cache(maxsize=64)
def _kernel_weight(equation: Equation) -> float:
    weights = []
    for index, species in enumerate(equation.species):
        diffusing = sum(state.diffusion is not ZERO for state in species.states)
        reduction = _SUBSETS if equation.axes > 1 else _REDUCTION
        own = _SWITCH * (len(equation.switches_from(index)) - 1) + _THRESHOLD * len(species.thresholds)
        if equation.has_grid(index):
            own += _GRID * diffusing
        elif diffusing or (equation.axes > 1 and equation.multiplies(index)):
            own += reduction * (1 + 3 * diffusing)
        weights.append(own)
    return sum(weights) / len(weights)
