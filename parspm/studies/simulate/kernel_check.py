"""Warn where the points that stand for a kernel do not resolve it. Models with several states are not checked."""

import numpy as np

from parspm.measures import Measure
from parspm.model.expression import ONE, symbol
from parspm.model.states import STATE
from parspm.model.terms import Birth
from parspm.solver.operators.offspring_kernels import kernel_point, quadrature
from parspm.solver.running.simulation import Simulation
from parspm.solver.setup.offspring import is_fixed, kernel_rule, kernel_warning


def kernel_warnings(simulation: Simulation) -> list[str]:
    """Check each kernel that does not change. With a tolerance, the error bars cover a continuous one instead."""
    equation, settings, warnings = simulation.equation, simulation.settings, []
    for index, birth in equation.channels if equation.axes == 1 else ():
        if birth.kernel and is_fixed(birth, simulation.parameters) and (birth.points or not settings.mesh):
            start = simulation.start.measures[index]
            parents = start if start.mass else simulation.measures()[index]
            if parents.mass:
                warnings.append(_kernel_warning(simulation, birth, parents))
    return [warning for warning in warnings if warning]


def _kernel_warning(simulation: Simulation, birth: Birth, parents: Measure) -> str:
    """Check the kernel at the quartiles of the parents' states."""
    settings, domain = simulation.settings, simulation.start.measures[birth.into].domain
    running = np.cumsum(parents.masses)
    x = np.unique(parents.positions[running.searchsorted(np.array([0.25, 0.5, 0.75]) * running[-1])])
    place, weight = symbol("@place"), np.ones(1)
    if not birth.is_continuous:
        states, places = kernel_point(birth, place), np.arange(float(birth.points))
    elif birth.is_pooled:  # All parents share one distribution, which is taken by the midpoint rule.
        states = quadrature(simulation.equation, birth, place, ONE)[0]
        places = (np.arange(settings.pooled_points) + 0.5) / settings.pooled_points
    else:
        states = quadrature(simulation.equation, birth, place, ONE)[0]
        places, weight = np.split(kernel_rule(settings.points), 2)
    known = {name: simulation.value(name) for name in states.names} | {place.value: places}
    y = np.broadcast_to(STATE.evaluate(states, known, x[:, None]), (len(x), len(places)))
    return kernel_warning(birth, simulation.parameters, x, domain, (y, weight))
