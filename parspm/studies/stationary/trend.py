"""Bound the limit of the gaps (distances) between successive periods, to tell a subharmonic from a transient."""

from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.measures.rounding import TINY
from parspm.numerics.extrapolation import aitken_limit
from parspm.studies.stationary.constants import SIGNAL, TREND


@dataclass(frozen=True)
class Trend:
    """The gaps tend to a limit between `least` and `most`, as fractions of their last value.

    The bounds come from Aitken's Δ² process. Where a subharmonic is born, its amplitude obeys a' = μa − ca³, and for
    any μ ≥ 0 that process gives at least 2/3.
    """

    least: float
    most: float

    @property
    def vanishes(self) -> bool:
        return self.most < TREND.vanishing

    @property
    def is_falling(self) -> bool:
        return self.most < TREND.lasting

    @property
    def lasts(self) -> bool:
        return self.least > TREND.lasting

    @classmethod
    def of(cls, gaps: Floats, count: int) -> "Trend":
        """Extrapolate the means of the last three blocks of gaps, each a multiple of `count` long if it can be."""
        length = len(gaps) // (3 * count) * count or len(gaps) // 3
        if not length:
            return cls(float(gaps[-1] > (1 - SIGNAL.min_trend) * gaps[0]), 1.0)
        blocks = gaps[-3 * length :].reshape(3, length) / (gaps[-length:].mean() + TINY)
        first, second, third = blocks.mean(axis=1).tolist()
        fall, slowing = second - third, first - 2 * second + third
        if max(first, second) - third <= SIGNAL.min_trend:
            return cls(1.0, 1.0)
        if len(gaps) < 2 * count + 3 or fall <= 0:
            return cls(float(abs(fall) < TREND.levelling * (first - second)), 1.0)
        scatter = float(np.diff(gaps[count:] - gaps[:-count]).std())
        doubt = TREND.standard_errors * scatter / float(gaps[-length:].mean() * length**0.5)
        least, most = aitken_limit(1, fall, slowing - doubt), aitken_limit(1, fall, slowing + doubt)
        return cls(least, most if min(fall, first - second) > doubt else 1.0)
