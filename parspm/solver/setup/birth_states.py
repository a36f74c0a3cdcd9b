"""Refuse a mortality with a pole at a state where newcomers arrive, as a Weibull hazard has at age 0.

Newcomers spend their first step at the mortality of that state, so all would die, however short the step.
"""

import functools
import math
from collections.abc import Mapping

from parspm.errors import InputError
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate, walk
from parspm.model.states import STATE
from parspm.model.terms import Species

# Only these operations make an infinity of finite numbers of ordinary size.
_WITH_POLES = frozenset(["/", "power", "log", "log2", "log10", "log1p", "atanh", "external"])
# A mortality that is still infinite after this share of the run is meant to kill. One that is finite had a pole.
_MOMENT = 1e-9


@functools.lru_cache(maxsize=64)
def _suspects(equation: Equation) -> list[tuple[Species, tuple[Expr, ...]]]:
    """Return each fixed state at which newcomers join a species whose mortality may have a pole."""
    found = []
    for index, species in enumerate(equation.species):
        if species.moves and any(t.op in _WITH_POLES and STATE.occurs_in(t) for t in walk(species.mortality)):
            points = [term.point for term in (*equation.births_into(index), *species.immigration) if not term.spans]
            found += [(species, point) for point in points if not any(map(STATE.occurs_in, point))]
    return found


def check_birth_states(equation: Equation, values: Mapping[str, float], t_end: float) -> None:
    """Raise InputError if a mortality is infinite where newcomers arrive, and finite a moment later.

    `values` has the parameters and the first environment. Any integral counts as 1.
    """
    for species, point in _suspects(equation):
        known = {**dict.fromkeys(equation.observables, 1.0), "t": 0.0, **values}
        state = tuple(evaluate(part, known) for part in point)
        if STATE.evaluate(species.mortality, known, state) != math.inf:
            continue
        speeds = [STATE.evaluate(speed, known, state) for speed in species.speeds]
        later = tuple(x + _MOMENT * t_end * speed for x, speed in zip(state, speeds, strict=True))
        if math.isfinite(STATE.evaluate(species.mortality, known, later)):
            place = ", ".join(f"{axis.name} = {x:.6g}" for axis, x in zip(species.states, state, strict=False))
            raise InputError(
                f"{species.key}.mortality is infinite at {place}, where newcomers arrive, so the solver would lose "
                "them all. Let them arrive slightly later, and multiply their rate by the share that survives so long."
            )
