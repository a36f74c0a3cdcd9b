"""Read a census, which is initial data from a file: individuals or cohorts at their states, or counts in classes."""

import math

import numpy as np

from parspm.arrays import Floats
from parspm.errors import excerpt
from parspm.inputs.classes import upper_edges
from parspm.inputs.data import FILE_KEYS, read_data
from parspm.inputs.section import Section, digest_of_numbers
from parspm.inputs.table import DataColumn
from parspm.model.expression import constant, external
from parspm.model.states import Interval, StateSpace, X
from parspm.model.tabulated import Tabulated
from parspm.model.terms import InitialDensity, InitialParticles

CENSUS_KEYS = (*FILE_KEYS, "position", "mass", "classes")
_UPPER_EDGE_RULES = ("inclusive", "exclusive")  # whether a class such as 1-4 includes the whole of its last unit


def read_census(section: Section, space: StateSpace) -> InitialDensity | InitialParticles:
    """Return particles if the rows have plain numbers, and a histogram if they have classes such as 1-4."""
    section.allow(*CENSUS_KEYS)
    if len(space.states) > 1:
        return _read_individuals(section, space)
    domain = space.states[0].domain
    position, rule = section.text("position", "position"), section.unnoted().choice("classes", _UPPER_EDGE_RULES, None)
    if isinstance(section.get("mass", "mass"), str):
        states, counts = read_data(section, [position, section.text("mass", "mass")], classes=True)
        masses = counts.values
    else:
        each = section.unnoted().number("mass", positive=True)
        (states,) = read_data(section, [position], classes=True)
        masses = np.full(len(states.values), each)
    if not states.classes and not rule:
        section.note("file", [digest_of_numbers(states.values), digest_of_numbers(masses)])
        return InitialParticles(states.values, masses)
    if not states.classes:
        raise section.error("classes", f"the column {position!r} holds plain numbers, not classes such as 1-4")
    with section.at("file"):
        highs = np.array(upper_edges(states.classes, rule))
    lows, highs = _class_edges(section, states, highs, masses, domain)
    section.note("file", [digest_of_numbers(column) for column in (lows, highs, masses)])
    return _histogram_density(lows[masses > 0], highs[masses > 0], masses[masses > 0])


def _read_individuals(section: Section, space: StateSpace) -> InitialParticles:
    """Read particles with several states, each from the column of its name unless `position` gives another."""
    renamed = section.unnoted().section("position").allow(*space.axes)
    wanted = [renamed.text(name, name) for name in space.axes]
    if isinstance(section.get("mass", "mass"), str):
        *states, masses = (column.values for column in read_data(section, [*wanted, section.text("mass", "mass")]))
    else:
        states = [column.values for column in read_data(section, wanted)]
        masses = np.full(len(states[0]), section.unnoted().number("mass", positive=True))
    section.note("file", [digest_of_numbers(column) for column in (*states, masses)])
    by_axis = dict(zip(space.axes.values(), states, strict=True))
    first, *others = (by_axis.get(axis, np.zeros(len(masses))) for axis in range(len(space.states)))
    return InitialParticles(first, masses, tuple(others))


def _class_edges(
    section: Section, states: DataColumn, highs: Floats, masses: Floats, domain: Interval
) -> tuple[Floats, Floats]:
    """Return the classes' lower and upper edges. An open-ended class reaches to the domain's upper end."""
    top = domain[1].value if domain[1].op == "constant" else math.inf
    for one, high, mass in zip(states.classes, highs.tolist(), masses.tolist(), strict=True):
        place = f"{section.text('file')}: line {one.line}"
        if mass < 0:
            raise section.error("file", f"{place}: the mass {mass:g} is negative")
        if mass and one.is_open_below and domain[0].op == "constant" and domain[0].value < 0:
            raise section.error(
                "file", f"{place}: the class {excerpt(one.text)} could start at 0 or below. Give it two ends."
            )
        if mass and math.isinf(high) and not one.low < top < math.inf:
            raise section.error(
                "file",
                f"{place}: the class {excerpt(one.text)} is spread up to the domain's upper end, which must be a "
                f"finite number above {one.low:g}. Change the domain, or give the class two ends.",
            )
    return states.values, np.where(np.isinf(highs), top, highs)


def _histogram_density(lows: Floats, highs: Floats, masses: Floats) -> InitialDensity | InitialParticles:
    """Return the density that is constant in each class. Rows of the same class add up."""
    if not len(masses):
        return InitialParticles(np.empty(0), np.empty(0))
    edges = np.union1d(lows, highs)
    heights = np.bincount(edges.searchsorted(lows), masses / (highs - lows), len(edges)).astype(float)
    heights[-1] = heights[-2]  # the support's end is no jump
    steps = Tabulated("census", edges, heights, np.zeros(len(edges)), "hold")
    return InitialDensity(external(steps, X), ((constant(edges[0]), constant(edges[-1])),))
