"""Find what drives a run from outside, by pulses or by terms in the time, and the period with which that repeats."""

import functools
import math
from collections.abc import Iterable, Mapping
from fractions import Fraction

import numpy as np

from parspm.arrays import Floats
from parspm.model.clock import T_START
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate, substitute, walk
from parspm.model.features import Line
from parspm.model.states import X
from parspm.model.structure import affine_parts
from parspm.model.tabulated import Tabulated
from parspm.model.terms import Pulse
from parspm.numerics.golden_ratio import GOLDEN
from parspm.solver.setup.rate_features import rate_features_of
from parspm.studies.stationary.constants import FORCING, LAST_QUARTER

# The period of each function. That of a step function is the period of its difference from its argument.
_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0, "ceil": 1.0}


class Forcing:
    """Describes the forcing of one run. `pulses` are the times of all kinds of pulse that have not ended."""

    def __init__(self, equation: Equation, parameters: Mapping[str, float], t_end: float) -> None:
        self._equation, self._parameters, self._end = equation, parameters, t_end
        self._features, self._clock = rate_features_of(equation, parameters, t_end), Line("t", 0.0, t_end, parameters)
        times, kinds = self._features.pulses
        spacings = {k: self._spacing(pulse, times[kinds == k]) for k, pulse in enumerate(equation.pulses)}
        self._spacings = {k: spacing for k, spacing in spacings.items() if spacing is not None}
        self.pulses = np.unique(times[np.isin(kinds, list(self._spacings))])

    @property
    def breaks(self) -> Floats:
        """The times at which the scalar results may jump or have a corner."""
        return np.union1d(self._features.pulses[0], self._features.time_breaks)

    def _spacing(self, pulse: Pulse, times: Floats) -> float | None:
        """Return the time between pulses: None if they have ended or not begun, and NaN if it is uneven."""
        if not len(times):
            return None
        is_late, late = times[-1] > LAST_QUARTER * self._end, times[times >= self._end / 2]
        if pulse.every is not None:
            spacing = float(evaluate(pulse.every, self._parameters))
            stop = math.inf if pulse.stop is None else float(evaluate(pulse.stop, self._parameters))
            is_late |= self._parameters.get(T_START, 0.0) + times[-1] + spacing <= stop
        else:
            is_even = len(late) > 2 and np.ptp(np.diff(late)) <= FORCING.rounding * self._end
            spacing = float(np.diff(late).mean()) if is_even else math.nan
        if not is_late:
            return None
        return spacing if times[0] - spacing < self._end / 2 and times[-1] + spacing > self._end else math.nan

    @functools.cached_property
    def period(self) -> float:
        """The least common period of all pulses and terms in the second half of the run, or NaN if none is known."""
        spacings = list(self._spacings.values())
        periods = [self._period_of(part, spacings) for part in self._parts_in_time() if self._still_varies(part)]
        return common_period([*spacings, *periods])

    def _parts_in_time(self) -> list[Expr]:
        """Return the largest parts of the formulas that vary with the time alone."""
        formulas, is_own = self._equation.dynamics, self._clock.determines
        found = [*formulas, *(arg for node in walk(*formulas) if not is_own(node) for arg in node.args)]
        return list(dict.fromkeys(filter(is_own, found)))

    @functools.cached_property
    def _probes(self) -> Floats:
        """Times in the last quarter: a golden-ratio sequence, in step with no period, and one in each smooth piece."""
        pieces = [self._features.time_breaks, *(edges for _, edges in self._features.time_terms)]
        inner = [(edges[:-1] + GOLDEN * np.diff(edges))[-FORCING.probes :] for edges in pieces]
        times = np.concatenate([self._end * (1 - np.arange(1, FORCING.probes) * GOLDEN % 1 / 4), *inner])
        return times[times > LAST_QUARTER * self._end]

    def _at(self, part: Expr, times: Floats) -> Floats:
        return np.nan_to_num(self._clock.at(part, times), posinf=0, neginf=0)

    def _still_varies(self, part: Expr) -> bool:
        """Tell whether a term varies in the last quarter by more than rounding of its earlier size."""
        earlier = self._at(part, self._end * (np.arange(FORCING.probes) * GOLDEN % 1))
        return bool(np.ptp(self._at(part, self._probes)) > FORCING.rounding * np.abs(earlier).max())

    def _period_of(self, part: Expr, spacings: list[float]) -> float:
        """Return a term's period. Its functions suggest some, and its values decide, as sin² has half that of sin."""
        own = [period for node in walk(part) if (period := self._function_period(node))]
        wholes = {*own, common_period(own), common_period(spacings)}
        now = self._at(part, self._probes)
        harmonics = range(1, FORCING.max_harmonic + 1)
        for period in sorted(whole / k for whole in wholes if whole > 0 for k in harmonics):
            if np.abs(self._at(part, self._probes - period) - now).max() <= FORCING.max_mismatch * np.ptp(now):
                return period
        return math.nan

    def _function_period(self, node: Expr) -> float:
        """Return the period of a function of a + b·t, and 0 for anything else."""
        period = _PERIODS.get(node.op, 0.0)
        if isinstance(node.value, Tabulated) and node.value.outside == "periodic":
            period = float(np.ptp(node.value.points))
        if not period or not (parts := affine_parts(substitute(node.args[0], {"t": X}))):
            return 0.0
        speed = abs(float(evaluate(parts[1], self._parameters)))
        return period / speed if 0 < speed < math.inf else 0.0

    def _terms_at(self, times: Floats) -> list[Floats]:
        return [np.nan_to_num(self._features.term_at(term, times)) for term, _ in self._features.time_terms]

    def varies(self, times: Floats) -> bool:
        """Tell whether the forcing varies at these times. One with no known term, as in a Python function, does."""
        if len(self.pulses) or "t" not in self._equation.drivers:
            return bool(len(self.pulses))
        terms = self._terms_at(times)
        return not terms or any(np.ptp(term) > FORCING.constant_term * np.abs(term).max() for term in terms)

    def repeats(self, times: Floats, period: float) -> bool:
        """Tell whether a cycle that was seen in a run can be a response to this forcing.

        A term that only rises is a phase, as in sin(x − t). One that enters squared may take two periods.
        """
        ratios = [period / spacing for spacing in self._spacings.values()]
        if not all(abs(ratio - np.maximum(np.round(ratio), 1)) < FORCING.cycle_slack for ratio in ratios):
            return False
        for now, once, twice in zip(*(self._terms_at(times - k * period) for k in range(3)), strict=True):
            rises, size = np.diff(now), np.abs(now - now.mean()).mean()
            mismatch = min(abs(now - once).mean(), abs(now - twice).mean())
            if rises.min() < 0 < rises.max() and mismatch > FORCING.cycle_mismatch * size:
                return False
        return True


def common_period(periods: Iterable[float]) -> float:
    """Return the least common multiple, or NaN if there are no periods, or two are in no simple ratio."""
    common, *others = list(periods) or [math.nan]
    for period in others:
        if math.isnan(common + period):
            return math.nan
        short, long = sorted((common, period))
        ratio = Fraction(long / short).limit_denominator(FORCING.max_denominator)
        common = long * ratio.denominator if math.isclose(ratio, long / short, rel_tol=FORCING.rounding) else math.nan
    return common
