"""Read the particles as the cells of a density, so that sums over them are second order at edges and jumps too.

An edge is a threshold, or an end of the domain with outflow. A particle passes it whole, while its cell would pass
gradually. The "excess" is the mass that the cells have on the near side of the edge, less that of their particles.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from parspm.codegen.program import Group, Loop, whole
from parspm.measures.rounding import SLACK
from parspm.model.equation import Equation
from parspm.model.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    constant,
    folded,
    number,
    replaced,
    substitute,
    symbol,
    total,
    where,
)
from parspm.model.passage import Passage, switches
from parspm.model.states import STATE
from parspm.model.terms import InitialDensity, expressions_in
from parspm.solver.kernels.cells import cell_edges, fit_to_end, join_ties, sorted_copy, weigh_to_end
from parspm.solver.kernels.crossing import add_at_edge, add_near, fit_edge, nearest_to_edge, share_straddlers
from parspm.solver.operators.absorbing_layer import layer_fluxes
from parspm.solver.operators.appending import copy_particles
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.outflow import HIGH, exits, is_open, sides_with_outflow, time_to_exit
from parspm.solver.operators.thresholds import arrivals_from, crossing_step, crossing_time
from parspm.solver.program import SCRATCH, Routine, bounds

_EXCESS, _SHARE = symbol("@edge excess"), symbol("@edge share")
_TESTS_IN_A_BATCH = 4  # each test that is averaged together with others doubles the size of the rate's formula


def write_cells(routine: Routine, weights: Sequence[Sequence[Expr]]) -> list[Group]:
    """Return each species' particles, corrected at edges, and with cells if a formula in its `weights` jumps."""
    program, equation = routine.program, routine.program.equation
    fitted = _corrected_at_edges(routine)
    found = []
    for index, group in enumerate(fitted):
        jumps = [one for weight in weights[index] for one in switches(weight, moving=True) if STATE.occurs_in(one)]
        # The first cells are cut at the jumps, and stay so if the particles stay.
        if program.variant.fixes_positions(equation, index) or equation.has_grid(index):
            jumps = []
        if equation.is_atomic(index):
            found.append(group)
        elif program.axes == 1:
            found.append(_cells_in_one_state(routine, index, group, bool(jumps)))
        else:
            found.append(_cells_in_several_states(routine, index, group, jumps))
    return found


def _cells_in_one_state(routine: Routine, index: int, group: Group, has_jumps: bool) -> Group:
    """Return a copy that is corrected at each end with outflow. If a weight `has_jumps`, each particle gets a cell."""
    program, sides = routine.program, sides_with_outflow(routine.program.equation, index)
    if not (sides or has_jumps):
        return group
    seen, atoms = program.group(f"seen {index}"), program.atoms_of(index)
    in_order = ONE if has_jumps else total(is_open(program, index, side) for side in sides)
    copied = group.x, group.m, group.count, atoms, seen.x, seen.m, in_order
    routine.call(sorted_copy, *copied, "rows", "stride", count=seen.count)
    for side in sides:
        with routine.block("if {} > 0", is_open(program, index, side)):
            rows = seen.x, seen.m, seen.count, atoms, bounds(index)[side]
            if program.equation.multiplies(index):
                routine.call(weigh_to_end, *rows, whole(-1 if side == HIGH else 1))
            else:
                routine.call(fit_to_end, *rows, "rows", "stride", SCRATCH)
    if not has_jumps:
        return seen
    left, width = program.row(f"left {index}"), program.row(f"width {index}")
    particles, are_cohorts = (seen.x, seen.m, seen.count, atoms), whole(int(not program.equation.multiplies(index)))
    routine.call(join_ties, *particles, "rows", "stride", count=seen.count)
    routine.call(cell_edges, *particles, *bounds(index)[:2], are_cohorts, left, width)
    return dataclasses.replace(seen, passage=Passage(ZERO, (left,), (width,)))


@dataclass(frozen=True)
class _CutCells:
    """This averages rates over cells that a jump cuts. `shares` has the part of a cell where a comparison holds."""

    shares: tuple[tuple[Expr, Expr], ...]
    group: Group

    def averaged(self, rate: Expr, otherwise: Expr) -> Expr:
        """Average over a batch of tests at a time, and add up the changes that the batches make.

        That is inexact only where tests of two batches cut one cell, and those corners hold a mass of second order.
        """
        used = [(test, row) for test, row in self.shares if test in switches(rate, moving=True)]
        if not used:
            return otherwise
        batches = [used[k : k + _TESTS_IN_A_BATCH] for k in range(0, len(used), _TESTS_IN_A_BATCH)]
        means = [_mean_over(rate, batch) for batch in batches]
        if len(batches) == 1:
            return substitute(means[0], STATE.bind(self.group.states))
        # The parts of a cell beyond the batches' tests may overlap. If they add up to more than it, they are scaled
        # down, so that the mean stays within the rate's range.
        own_sides = [[where(test, row, 1 - row) for test, row in batch] for batch in batches]
        beyond = total(1 - folded("*", shares) for shares in own_sides)
        change = total(mean - rate for mean in means) / apply("max", beyond + SLACK, 1)
        return substitute(rate + change, STATE.bind(self.group.states))


def _mean_over(rate: Expr, shares: Sequence[tuple[Expr, Expr]]) -> Expr:
    """Average a rate over all outcomes of the tests, each of which holds independently in its share of the cell."""
    for test, row in shares:
        holds, fails = (replaced(rate, {test: constant(0) < constant(value)}) for value in (1, -1))
        rate = where(row > 0, row * holds, 0) + where(row < 1, (1 - row) * fails, 0)
    return rate


def _cells_in_several_states(routine: Routine, index: int, group: Group, jumps: Sequence[Expr]) -> Group:
    """Return the group with the share of each particle's cell in which each comparison among the `jumps` holds."""
    program, margins, shares = routine.program, routine.program.row("margins"), list[tuple[Expr, Expr]]()
    for test in dict.fromkeys(jumps):
        if test.is_test and test.names.isdisjoint(program.equation.observables):
            row, margin = program.row(f"share {index} {len(shares)}"), program.at(test.args[1] - test.args[0], group)
            routine.loop(Loop("test", group.count, {margins.value: margin, row.value: number(program.at(test, group))}))
            routine.call(share_straddlers, margins, group.m, group.count, program.atoms_of(index), row, SCRATCH)
            shares.append((test, row))
    return dataclasses.replace(group, passage=_CutCells(tuple(shares), group)) if shares else group


def _corrected_at_edges(routine: Routine) -> list[Group]:
    """Copy the populations, and move the excess across each threshold and, with several states, each exit."""
    program, equation = routine.program, routine.program.equation
    flowing = [index for index in range(len(equation.species)) if not equation.is_atomic(index)]
    crossings = [(index, one) for index in flowing for one in equation.species[index].thresholds]
    leaving = [(index, way) for index in flowing for way in exits(equation, index) if program.axes > 1]
    groups, observer = list(program.populations), Observer(routine)
    for index in sorted({*(i for i, _ in (*crossings, *leaving)), *(one.birth.into for _, one in crossings)}):
        groups[index] = copy_particles(routine, program.populations[index], program.group(f"fitted {index}"))
        program.is_always_fitted = True
    for index, (axis, side) in leaving:
        source = program.populations[index]
        observer.provide([equation.species[index].speeds[axis]], source)
        times, _ = _write_edge_fit(routine, index, time_to_exit(program, index, source, axis, side))
        routine.call(add_at_edge, times, groups[index].m, source.count, program.atoms_of(index), _EXCESS)
    for index, threshold in crossings:
        source, home, one = program.populations[index], groups[threshold.birth.into], program.group("at the edge")
        time, atoms = crossing_time(equation, index, threshold), program.atoms_of(index)
        observer.provide([time, *expressions_in(threshold.birth)], source)
        times, _ = _write_edge_fit(routine, index, program.at(time, source))
        with routine.block("if {} != 0", _EXCESS):
            routine.call(nearest_to_edge, times, source.x, source.m, source.count, atoms, one.x, *program.shape)
            routine.code("{}, {}[0] = 1, -{}", one.count, one.m, _EXCESS)
            new, others = arrivals_from(routine, threshold, one), program.atoms.get(threshold.birth.into, whole(0))
            routine.code("{} = {}[0]", _SHARE, new.m)
            added = home.x, home.m, home.count, others, new.x, _SHARE
            routine.call(add_near, *added, *program.shape, "rows", results=[home.count, _SHARE])
            routine.call(add_at_edge, times, groups[index].m, source.count, atoms, _SHARE * _EXCESS)
    return groups


def _write_edge_fit(routine: Routine, index: int, time: Expr, flux_slot: str = "@edge flux") -> tuple[Expr, Expr]:
    """Return the row of the particles' `time` to an edge, and the flux there. The excess goes to its slot."""
    program, group = routine.program, routine.program.populations[index]
    times, flux = program.row("times to the edge"), symbol(flux_slot)
    routine.loop(Loop("approach", group.count, {times.value: time}))
    # Of N particles in d dimensions, N^(1 − 1/2d) lie in the √n rows nearest to the edge, where n is N^(1/d).
    reach = constant(1 - 0.5 / _dimension(program.equation, index))
    rows = times, group.m, group.count, program.atoms_of(index), reach, crossing_step(program)
    routine.call(fit_edge, *rows, "rows", "stride", SCRATCH, results=[_EXCESS, flux])
    return times, flux


def _dimension(equation: Equation, index: int) -> int:
    """Return the dimension of the set that the species' particles fill."""
    species = equation.species[index]
    if equation.multiplies(index):
        return len(species.space.axes)
    return len(species.initial.spans) if isinstance(species.initial, InitialDensity) else 1


def write_edge_fluxes(routine: Routine, observer: Observer) -> list[Expr]:
    """Return the value of each column of `Equation.edge_fluxes`."""
    program, equation = routine.program, routine.program.equation
    fluxes: dict[str, list[Expr]] = {name: [] for name in equation.edge_fluxes}
    for index, (species, group) in enumerate(zip(equation.species, program.populations, strict=True)):
        named = [(one.name, crossing_time(equation, index, one)) for one in species.thresholds if one.name]
        observer.provide([*(time for _, time in named), *(species.speeds if species.outflow else ())], group)
        times = [(name, program.at(time, group)) for name, time in named]
        if species.outflow:
            times += [(species.outflow, time_to_exit(program, index, group, *way)) for way in exits(equation, index)]
            fluxes[species.outflow] += layer_fluxes(routine, index)
        for k, (name, time) in enumerate(times):
            fluxes[name].append(_write_edge_fit(routine, index, time, f"@flux {index} {k}")[1])
    return [total(parts) for parts in fluxes.values()]
