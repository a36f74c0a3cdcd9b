"""Write the transfers that happen when a test of the state comes true.

A particle that will cross after a share θ of the step is split. All but θ of it crosses before the step, and the rest
after it. Every rate then sees it on each side for the right time, which is second order, and nobody is lost. The two
parts are joined again where it would have been.
"""

import dataclasses
from dataclasses import dataclass

from parspm.codegen.program import Group, Loop
from parspm.model.crossing import time_until
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, apply, folded, named, substitute, where
from parspm.model.states import STATE
from parspm.model.terms import Threshold, expressions_in
from parspm.solver.kernels.crossing import pick_crossers, recall_crossers, rejoin_crossers
from parspm.solver.kernels.rows import append_all
from parspm.solver.operators.appending import NewAtoms, require_inside
from parspm.solver.operators.births import Newcomers
from parspm.solver.operators.checks import check_not_negative
from parspm.solver.operators.observing import Observer
from parspm.solver.program import TIME, H, Program, Routine, held_inside, is_inside


def crossing_time(equation: Equation, index: int, threshold: Threshold) -> Expr:
    """Return a formula for the time until the threshold is reached, with the population's integrals frozen."""
    speeds = STATE.bind(equation.species[index].speeds) | {name: v.rate for name, v in equation.environment.items()}
    return time_until(threshold.test, speeds | {"t": ONE})


def crossing_step(program: Program) -> Expr:
    """Return the slot of the longest step in which anybody has crossed a threshold."""
    has_thresholds = any(species.thresholds for species in program.equation.species)
    return program.carried_value("@crossing step") if has_thresholds else ZERO


@dataclass(frozen=True)
class _Crossers:
    """These particles cross a threshold in this step, and `group` has their states there.

    `notes` is the row of their shares of the step. The registers `first` and `atoms` hold where the first of them was
    appended, and how many are atoms.
    """

    index: int
    threshold: Threshold
    group: Group
    notes: Expr
    first: int
    atoms: int


class Crossings:
    """Call `begin` before the step's other parts, and `end` after them. No particle may change its index between."""

    def __init__(self, routine: Routine, atoms: NewAtoms) -> None:
        self._routine, self._program, self._atoms = routine, routine.program, atoms
        self._crossers: list[_Crossers] = []

    def begin(self) -> None:
        """Split the particles that will cross in this step, and transfer the parts that cross before it."""
        routine, program = self._routine, self._program
        sources = [index for index, species in enumerate(program.equation.species) if species.thresholds]
        if not sources:
            return
        routine.set_clock(TIME)
        observer = Observer(routine)
        for index in sources:
            species = program.equation.species[index]
            times = [crossing_time(program.equation, index, one) for one in species.thresholds]
            observer.provide([*times, *species.speeds, *expressions_in(species.thresholds)], program.populations[index])
        for index in sources:
            self._pick(index)
        for crossers in self._crossers:
            home = program.populations[crossers.threshold.birth.into]
            if arrivals := self._arrivals(crossers):
                routine.code("{} = {}", crossers.first, home.count)
                self._atoms.note(crossers.threshold.birth.into, crossers.first, crossers.atoms)
                rows = home.x, home.m, home.count, arrivals.x, arrivals.m, arrivals.count
                routine.call(append_all, *rows, *program.shape, count=home.count)

    def end(self) -> None:
        """Transfer the parts that stayed behind, and join them to those that crossed before the step."""
        routine, program = self._routine, self._program
        if not self._crossers:
            return
        routine.set_clock(TIME + H)
        Observer(routine).provide(expressions_in([crossers.threshold.birth for crossers in self._crossers]))
        for crossers in self._crossers:
            group, home = crossers.group, program.populations[crossers.threshold.birth.into]
            masses = program.populations[crossers.index].m
            routine.call(recall_crossers, masses, crossers.notes, group.m, group.count, "stride")
            if late := self._arrivals(crossers):
                rows = home.x, home.m, crossers.first, crossers.notes, late.x, late.m, late.count
                routine.call(rejoin_crossers, *rows, *program.shape)

    def _pick(self, index: int) -> None:
        """Find the particles that reach a threshold within the step. Each crosses the first that it reaches."""
        routine, program = self._routine, self._program
        species, group = program.equation.species[index], program.populations[index]
        times = [program.at(crossing_time(program.equation, index, one), group) for one in species.thresholds]
        shares = [named("share", apply("/", time, H)) for time in times]
        speeds, states = [program.at(speed, group) for speed in species.speeds], program.state_rows("at the threshold")
        for k, threshold in enumerate(species.thresholds):
            share, name = shares[k], f"crossers {index} {k}"
            for j, other in enumerate(shares):
                if j != k:  # a share above 1, such as 2, means that it does not cross this one
                    share = where(other <= shares[k] if j < k else other < shares[k], 2, share)
            ahead = tuple(x + apply("min", share, 1) * H * b for x, b in zip(group.states, speeds, strict=True))
            reached = {row.value: x for row, x in zip(states, held_inside(index, ahead), strict=True)}
            row, notes, _ = program.row("share"), program.row(f"shares {name}"), program.row(f"indices {name}")
            routine.loop(Loop("cross", group.count, {row.value: share} | reached))
            own = program.group(name)
            first, atoms = program.register(f"first {name}"), program.register(f"atoms {name}")
            rows = row, states[0], group.m, group.count, program.atoms_of(index), own.x, own.m, notes
            routine.call(pick_crossers, *rows, *program.shape, results=[own.count, atoms])
            with routine.block("if {}", own.count):
                routine.code("{} = max({}, {})", crossing_step(program), crossing_step(program), H)
            self._crossers.append(_Crossers(index, threshold, own, notes, first, atoms))

    def _arrivals(self, crossers: _Crossers) -> Group | None:
        """Return the crossers' new particles, or None for a kernel, whose particles are appended at once."""
        routine, program, birth = self._routine, self._program, crossers.threshold.birth
        if not birth.spans:
            return arrivals_from(routine, crossers.threshold, crossers.group, crossers.index)
        loop, newcomers = Loop("cross", crossers.group.count), Newcomers(routine, "crossing", at_once=True)
        newcomers.bear(loop, crossers.index, crossers.group, ONE, crossers.group.m, [birth])
        routine.loop(loop)
        newcomers.deliver(program.populations)
        return None


def arrivals_from(routine: Routine, threshold: Threshold, group: Group, checked_for: int | None = None) -> Group:
    """Return the particles that replace a group at the threshold. A kernel is taken at the middle of its support.

    If the index of their species is given as `checked_for`, a bad count or state is a fault.
    """
    program, birth = routine.program, threshold.birth
    point = [part if isinstance(part, Expr) else 0.5 * (part[0] + part[1]) for part in birth.place]
    states, count = tuple(program.at(x, group) for x in point), program.at(birth.rate, group)
    new = dataclasses.replace(program.group("arrivals"), count=group.count)
    loop = Loop("arrive", group.count, {new.m.value: count * group.m})
    loop.stores |= {row.value: x for row, x in zip(new.states, held_inside(birth.into, states), strict=True)}
    if checked_for is not None:
        check_not_negative(loop, f"{birth.key}.count", count, group)
        applies = (count > 0) & apply("not", _arrives_inside_nearby(program, checked_for, birth.into, point, group))
        require_inside(loop, program, f"{birth.key}.at", birth.into, states, applies, group)
    routine.loop(loop)
    return new


def _arrives_inside_nearby(program: Program, index: int, into: int, point: list[Expr], group: Group) -> Expr:
    """Test whether crossing a step earlier or later would arrive inside the domain, since crossings are inexact."""
    growths = program.equation.species[index].speeds
    no_fields = dict.fromkeys(program.equation.fields_in(*growths), ZERO)
    speeds, found = [program.at(substitute(growth, no_fields), group) for growth in growths], []
    for way in (H, -H):
        near = held_inside(index, tuple(x + way * b for x, b in zip(group.states, speeds, strict=True)))
        found.append(folded("and", [is_inside(into, axis, program.at(x, group, near)) for axis, x in enumerate(point)]))
    return folded("or", found)
