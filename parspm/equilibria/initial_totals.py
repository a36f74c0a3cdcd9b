"""Integrate a weight over a species' initial data: roughly for a first guess, or accurately for a conserved total."""

from collections.abc import Mapping

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.inputs import initial_sample
from parspm.discretisations.landmarks import landmarks
from parspm.equilibria.reach import refusal
from parspm.model.expression import Expr, evaluate
from parspm.model.states import STATE
from parspm.model.terms import InitialDensity, Species

# A total is computed to well within the tightest tolerance of `[equilibria]`.
_ACCURACY = 1e-12


def rough_integral(species: Species, weight: Expr, values: Mapping[str, float]) -> float:
    """Sum over a fixed sample, which is exact for particles."""
    x, m = initial_sample(species, values)
    return float(np.sum(m * STATE.evaluate(weight, values, tuple(x))))


def accurate_integral(species: Species, weight: Expr, values: Mapping[str, float]) -> float:
    """Integrate a density adaptively. Along one axis, the first intervals end at its jumps and narrow features."""
    initial, known = species.initial, {**values, "t": 0.0}
    if not isinstance(initial, InitialDensity) or not initial.spans:
        return rough_integral(species, weight, values)
    from scipy.integrate import cubature

    low, high = np.array([[evaluate(end, known) for end in span] for span in initial.spans.values()]).T
    marks = np.empty(0)
    if list(initial.spans) == [0]:
        marks = landmarks([initial.density], low[0], high[0], known)[1:-1]

    def integrand(points: Floats) -> Floats:
        spread = iter(points.T)
        states = tuple(evaluate(part, known) if isinstance(part, Expr) else next(spread) for part in initial.place)
        return STATE.evaluate(weight * initial.density, known, states) * np.ones(len(points))

    # A weight of both signs may sum to zero, so the accuracy is also relative to the sum of its sizes.
    x, m = initial_sample(species, values)
    size = float(np.sum(np.abs(m * STATE.evaluate(weight, known, tuple(x)))))
    found = cubature(integrand, low, high, rtol=_ACCURACY, atol=_ACCURACY * size, points=list(marks[:, None]))
    if found.status != "converged":
        raise refusal(f"{species.key}.initial", f"its total is conserved, but is only known to {found.error:.1g}")
    return float(found.estimate)
