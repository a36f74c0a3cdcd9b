"""A diffusing particle near a reflecting end spreads as a folded normal distribution, by the method of images.

`operators.diffusion` has split each particle into three parts: itself, one moved up and one moved down.
"""

import math

from parspm.measures.rounding import SLACK
from parspm.native.jit import inline, kernel
from parspm.native.signatures import RealPointer

# In standard deviations. From further off, less than 10⁻⁵ of the mass reaches the end.
_REACH = 4.5
_LEAST_AT_END = 0.5  # where D at the end is a smaller share of the particle's own, the spread is far from normal
_MIDDLE_SHIFT = 0.945  # `_folded_rule` says what this balances


@kernel
def reflect_at_ends(
    x: RealPointer,
    m: RealPointer,
    count: int,
    variances: RealPointer,
    at_end: RealPointer,
    x_up: RealPointer,
    x_down: RealPointer,
    m_up: RealPointer,
    m_down: RealPointer,
    low: float,
    high: float,
) -> None:
    """Replace the three parts of such a particle by three with the first four moments of the folded normal.

    Merely mirrored parts match only its even moments. Newborns from one state then keep to evenly spaced points, with
    an error at the end of nearly first order. `at_end` is D at the nearer end, over the particle's own D.
    """
    for i in range(count):
        end, inwards = (low, 1.0) if x[i] - low <= high - x[i] else (high, -1.0)
        deviation = math.sqrt(variances[i])
        if not (abs(x[i] - end) < _REACH * deviation and at_end[i] > _LEAST_AT_END):
            continue
        middle, up, down, up_share, down_share = _folded_rule(abs(x[i] - end) / deviation)
        whole = m[i] + m_up[i] + m_down[i]
        m_up[i], m_down[i] = up_share * whole, down_share * whole
        m[i] = max(whole - m_up[i] - m_down[i], 0.0)
        x[i] = end + inwards * _folded(middle * deviation, high - low)
        x_up[i] = end + inwards * _folded(up * deviation, high - low)
        x_down[i] = end + inwards * _folded(down * deviation, high - low)


@inline
def _folded(distance: float, width: float) -> float:
    """Mirror a distance at the far end too, and keep it short of that end so that rounding leaves it inside."""
    if distance >= width:
        distance = width - abs(distance % (2 * width) - width)
    return min(distance, (1 - SLACK) * width)


@kernel
def _folded_rule(z: float) -> tuple[float, float, float, float, float]:
    """Return the middle, upper and lower nodes of a rule for |z + a standard normal|, and the last two's weights.

    Four moments leave the middle node free. It is placed so that, over a uniform density, the rule makes no net error
    in the boundary layer Σₖ E|z + √k·normal| of a kink at the end, which would be first order. All nodes are above 0.
    """
    sign, peak = math.erf(z / math.sqrt(2)), math.sqrt(2 / math.pi) * math.exp(-0.5 * z * z)
    first, second = z * sign + peak, z * z + 1
    third, fourth = z * (z * z + 3) * sign + (z * z + 2) * peak, z * z * (z * z + 6) + 3
    middle = math.sqrt(z * z + _MIDDLE_SHIFT * math.exp(-z * z / 4))
    # The same moments, about the middle point.
    fourth += middle * (-4 * third + middle * (6 * second + middle * (middle - 4 * first)))
    third += middle * (-3 * second + middle * (3 * first - middle))
    second += middle * (middle - 2 * first)
    first -= middle
    determinant = second * second - first * third
    centre = 0.5 * (second * third - first * fourth) / determinant
    half = math.sqrt(centre * centre + (second * fourth - third * third) / determinant)
    up, down = centre + half, centre - half
    up_share, down_share = (second - first * down) / (2 * half * up), (first * up - second) / (2 * half * down)
    return middle, middle + up, middle + down, up_share, down_share
