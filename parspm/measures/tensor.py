"""Cut a density in several states into boxes, and integrate each by a tensor product of Gauss–Legendre rules."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures.rounding import ROUNDING

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def tensor_cohorts(density: Callable[..., Floats], edges: Sequence[Floats]) -> tuple[Floats, ...]:
    """Return the boxes' positions along each axis, and then their masses. The last axis changes fastest.

    Boxes between the same two edges stand at their joint centre of mass. Their own centres would differ slightly, so a
    sum over all who are larger, or in a range, would rank them by their other states, which is wrong at first order.
    """
    lows = np.meshgrid(*(own[:-1] for own in edges), indexing="ij", sparse=True)
    widths = np.meshgrid(*map(np.diff, edges), indexing="ij", sparse=True)
    shape, shares = [len(own) - 1 for own in edges], (_NODES + 1) / 2
    means, moments = np.zeros(shape), np.zeros((len(edges), *shape))
    for corner in itertools.product(range(len(_NODES)), repeat=len(edges)):
        states = [low + shares[k] * width for low, width, k in zip(lows, widths, corner, strict=True)]
        values = np.broadcast_to(np.asarray(density(*states), float), shape)
        if (bad := ~(np.isfinite(values) & (values >= -ROUNDING * np.abs(values).max()))).any():
            where = ", ".join(f"{np.broadcast_to(x, shape)[bad][0]:.6g}" for x in states)
            raise InputError(f"the density is {values[bad][0]:.6g} at ({where}); it must be finite and not negative")
        part = math.prod(_WEIGHTS[k] / 2 for k in corner) * np.maximum(values, 0.0)
        means += part
        for moment, k in zip(moments, corner, strict=True):
            moment += shares[k] * part
    volumes, centres = math.prod(widths), []
    for axis, (low, width) in enumerate(zip(lows, widths, strict=True)):
        others = tuple(k for k in range(len(edges)) if k != axis)
        mass, moment = ((part * volumes).sum(axis=others, keepdims=True) for part in (means, moments[axis]))
        centres.append(np.broadcast_to(low + width * moment / np.where(mass > 0, mass, 1.0), shape).ravel())
    return *centres, (means * volumes).ravel()
