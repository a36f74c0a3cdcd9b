"""Add points to a scan where neighbours end differently, until each change is bracketed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.inputs.section import Section
from parspm.job.axes import LEVEL, Axis, Column
from parspm.job.neighbours import differing_neighbours

# A gap that exceeds the width by only this fraction is rounding.
_WIDTH_SLACK = 1e-9
_DEFAULT_POINTS, _MOST_POINTS = 2000, 10**6


@dataclass(frozen=True)
class ScanRefinement:
    """Asks for values of `parameter`, up to `most_points`, until each change lies in an interval of this `width`."""

    parameter: str
    width: float
    most_points: int


def read_refinement(section: Section, axes: Sequence[Axis]) -> ScanRefinement:
    section.allow("parameter", "width", "max_points")
    swept = [a.name for a in axes if a.name in a.columns and a.name != LEVEL and not a.name.startswith("solver.")]
    if not swept:
        raise section.error("", "there is no parameter in [sweep] to refine")
    parameter = section.choice("parameter", swept, *swept[: len(swept) == 1])
    width = section.number("width", positive=True)
    return ScanRefinement(parameter, width, section.integer("max_points", _DEFAULT_POINTS, most=_MOST_POINTS))


def refined_axes(
    refinement: ScanRefinement, axes: Sequence[Axis], state: Column, peaks: Column, warn: Callable[[str], None]
) -> list[Axis] | None:
    """Return the axes with a midpoint in each wide gap that holds a change, or None if there is none to add.

    A new value is run for every combination of the other axes, which keeps the grid whole.
    """
    name = refinement.parameter
    along = [axis.name for axis in axes].index(name)
    values, inner = axes[along].columns[name], math.prod(len(axis) for axis in axes[along + 1 :])
    low, high = (values[rows // inner % len(values)] for rows in differing_neighbours(axes, name, state, peaks))
    wide = high - low > refinement.width * (1 + _WIDTH_SLACK)
    new = np.setdiff1d([float(f"{middle:.15g}") for middle in (low[wide] + high[wide]) / 2], values)
    if len(new) and len(values) + len(new) > refinement.most_points:
        warn(f"refinement ends at stationary.refine.max_points; brackets are up to {(high - low).max():g} wide")
        return None
    if wide.any() and not len(new):
        warn(f"failed tasks end the refinement; brackets are up to {(high - low).max():g} wide")
    return with_points(axes, name, new) if len(new) else None


def with_points(axes: Sequence[Axis], name: str, points: Floats) -> list[Axis]:
    """Return the axes with more values of one swept parameter, which are then in order."""
    along = [axis.name for axis in axes].index(name)
    values = axes[along].columns[name]
    if np.isin(points, values).all():
        return list(axes)
    merged = np.union1d(values, points)
    return [*axes[:along], Axis(name, {name: merged[:: -1 if values[0] > values[-1] else 1]}), *axes[along + 1 :]]
