"""Write the reaction step of Strang splitting: deaths, births and transfers, with rates frozen at the step's middle.

`schemes.strang` gives the formulas. The parents are alive at the step's start, and their children are born within it.
"""

import dataclasses
import functools

from parspm.codegen import work
from parspm.codegen.program import Group, Loop
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, apply, named, total, where
from parspm.model.passage import Passage, switches
from parspm.model.states import STATE
from parspm.model.terms import Birth
from parspm.solver.operators.appending import NewAtoms, append
from parspm.solver.operators.births import Newcomers, birth_formulas
from parspm.solver.operators.checks import not_finite, store_masses
from parspm.solver.operators.environment import environment_rates, flow_environment
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.rate_monitor import RateMonitor
from parspm.solver.operators.switching import Fate, Switched, other_losses, switching_fates
from parspm.solver.program import HALF_STEP, H, Program, Routine, held_inside
from parspm.solver.reconstructions import reduce_to_moments

_STEP = Passage(H)
# This bounds a step's cost. An individual passes any further stages in the next step, an error that vanishes with dt.
_MOST_GENERATIONS = 8
# Below this argument the closed form of φ₂ cancels, and its Taylor series up to z⁸/10! is exact to rounding.
_SERIES_BELOW, _LAST_FACTORIAL = 0.1, 10


def crosses_jumps(equation: Equation, index: int) -> bool:
    """Tell whether the species' particles may move across a jump of a rate or of an integral's weight."""
    kinds = equation.switches_from(index)
    seen = [o.formula for name, o in equation.observables.items() if o.species in kinds and name in equation.drivers]
    kin = [equation.species[k] for k in kinds]
    rates = [rate for species in kin for rate in (species.mortality, *(b.rate for b in species.births))]
    jumps = (switch for rate in (*rates, *seen) for switch in switches(rate, moving=True))
    return equation.species[index].moves and any(map(STATE.occurs_in, jumps))


def generations(equation: Equation) -> int:
    """Count the generations within one step, which must let fast transfers reach the last of a chain of stages."""
    if any(birth.spreads and not equation.is_switch(birth) for birth in equation.births):
        return 1
    stages = sum(any(equation.is_transfer(b) and not b.spreads for b in s.births) for s in equation.species)
    return min(1 + stages, _MOST_GENERATIONS)


def react(routine: Routine, parents: list[Group], atoms: NewAtoms) -> None:
    """Write the parents' deaths and births, and then let their children live through the rest of the step."""
    program, equation, middle = routine.program, routine.program.equation, _predict_middle(routine, parents)
    newcomers, children = Newcomers(routine, "children"), _empty_groups(routine, "children")
    monitor, switched = RateMonitor(routine), Switched(routine, "switched")
    for i, group in enumerate(parents):
        fates, loop = _fates(routine, i, group, H), Loop("react", group.count)
        for fate in fates:
            newcomers.bear(loop, fate.species, fate.group, fate.lived, group.m, _offspring(equation, fate.species))
        newcomers.admit(i, H, _STEP)
        for fate in fates:
            weights = group.m if len(fates) == 1 else fate.lived * group.m
            _monitor_parent_mortality(monitor, loop, program, fate, weights)
        _store_fates(routine, loop, group, group, fates, switched)
    _deliver(routine, newcomers, children)
    switched.deliver(atoms)
    gaining = [i for i in range(len(parents)) if _has_newborns(equation, i)]
    if generations(equation) == 1:
        _react_children(routine, middle, gaining, children, children, monitor)
    else:
        with routine.block(f"for generation in range({generations(equation)})"):
            following = _empty_groups(routine, "next generation")
            _react_children(routine, middle, gaining, children, following, monitor)
            for i in gaining:
                append(routine, i, program.populations[i], children[i])
                routine.code("{} = 0", children[i].count)
                append(routine, i, children[i], following[i])
            monitor.note_fastest()
    for i in gaining:
        append(routine, i, program.populations[i], children[i])
    if generations(equation) == 1:
        monitor.note_fastest()


def _offspring(equation: Equation, index: int) -> list[Birth]:
    return [birth for birth in equation.species[index].births if not equation.is_switch(birth)]


def _has_newborns(equation: Equation, index: int) -> bool:
    return bool(equation.species[index].immigration) or not all(map(equation.is_switch, equation.births_into(index)))


def _rates(equation: Equation, index: int) -> list[Expr]:
    """List all that is evaluated at the species' particles, or for its immigrants."""
    kin = [equation.species[kind] for kind in equation.switches_from(index)]
    return [rate for species in kin for rate in (species.mortality, *birth_formulas(species))]


def _fates(routine: Routine, index: int, group: Group, span: Expr) -> list[Fate]:
    if len(routine.program.equation.switches_from(index)) > 1:
        return switching_fates(routine, index, group, span, is_newborn=False)
    exponent = _log_survival(routine.program, index, group, span)
    return [Fate(index, group, named("lived", span * apply("exprel", exponent)), apply("exp", exponent))]


def _predict_middle(routine: Routine, parents: list[Group]) -> Observer:
    """Take half a step with the rates of its start, and compute from there what the rates need."""
    program, equation = routine.program, routine.program.equation
    rates = [_rates(equation, index) for index in range(len(parents))]
    every_rate = [*environment_rates(routine), *(rate for own in rates for rate in own)]

    def observed(population: list[list[Group]]) -> Observer:
        observer = Observer(routine, population)
        observer.provide(every_rate)
        for own, group in zip(rates, program.populations, strict=True):
            observer.provide(own, group)
        return observer

    start = observed([[group] for group in parents])
    if equation.needs(*every_rate).isdisjoint([*equation.observables, *equation.environment]):
        return start
    newcomers, early, middle = Newcomers(routine, "early"), _empty_groups(routine, "early"), []
    switched, switched_early = Switched(routine, "switching"), Switched(routine, "switching early")
    for i, group in enumerate(parents):
        fates, loop = _fates(routine, i, group, HALF_STEP), Loop("predict", group.count)
        survivors = group if fates[0].left is ONE else dataclasses.replace(group, m=program.row(f"m survivors {i}"))
        for fate in fates:
            newcomers.bear(loop, fate.species, fate.group, fate.lived, group.m, _offspring(equation, fate.species))
        newcomers.admit(i, HALF_STEP, _STEP)
        _store_fates(routine, loop, group, survivors, fates, switched)
        middle.append([survivors, early[i]] if _has_newborns(equation, i) else [survivors])
    _deliver(routine, newcomers, early)
    for i, group in enumerate(early):
        if _has_newborns(equation, i) and len(equation.switches_from(i)) > 1:
            start.provide(rates[i], group)
            fates = switching_fates(routine, i, group, HALF_STEP, is_newborn=True)
            _store_fates(routine, Loop("switch", group.count), group, group, fates, switched_early)
    for _, kind, group in (*switched.parts, *switched_early.parts):
        middle[kind].append(group)
    flow_environment(routine, HALF_STEP)
    return observed(middle)


def _newborn_fates(routine: Routine, index: int, children: Group, fertility: Expr) -> list[Fate]:
    if len(routine.program.equation.switches_from(index)) > 1:
        return switching_fates(routine, index, children, H, is_newborn=True)
    exponent = named("exponent", _log_survival(routine.program, index, children, H) + H * fertility)
    return [Fate(index, children, named("lived", H * _phi2(exponent)), apply("exprel", exponent))]


def _react_children(
    routine: Routine,
    middle: Observer,
    gaining: list[int],
    children: list[Group],
    homes: list[Group],
    monitor: RateMonitor,
) -> None:
    """Let the children live through the step, and put their own offspring into `homes`."""
    program, equation = routine.program, routine.program.equation
    for i in gaining:
        middle.provide(_rates(equation, i), children[i])
    grandchildren, switched = Newcomers(routine, "grandchildren", joining=True), Switched(routine, "switched children")
    for i in gaining:
        group, own = _with_passage(program, i, children[i]), [b for b in equation.species[i].births if b.into == i]
        renewing = own if equation.has_one_birth_state(i) else []
        fates = _newborn_fates(routine, i, group, total(program.rate(birth.rate, group) for birth in renewing))
        loop = Loop("raise", group.count)
        for fate in fates:
            others = [birth for birth in _offspring(equation, fate.species) if birth not in renewing]
            grandchildren.bear(loop, fate.species, fate.group, fate.lived, group.m, others)
        for birth in own:
            monitor.average(loop, f"{birth.key}.rate", program.rate(birth.rate, group), ONE, group.m)
        loop.causes += [not_finite(f"{birth.key}.rate", program.rate(birth.rate, group), group) for birth in renewing]
        _store_fates(routine, loop, group, group, fates, switched)
    switched.deliver()
    grandchildren.deliver(homes)


def _monitor_parent_mortality(monitor: RateMonitor, loop: Loop, program: Program, fate: Fate, masses: Expr) -> None:
    """Monitor the parents' mortality, since offspring are born evenly through a step only if it is slow.

    Transfers that only lead on to later stages are left out. They are counted correctly, even if late.
    """
    equation, species = program.equation, program.equation.species[fate.species]
    for birth in _offspring(equation, fate.species) if species.mortality is not ZERO else ():
        if not equation.is_transfer(birth) or _leads_back(equation, birth.into, fate.species):
            key = f"{birth.key}.rate" if equation.is_transfer(birth) else f"{species.key}.mortality"
            mortality = other_losses(program, fate.species, fate.group)
            monitor.average(loop, key, mortality, program.rate(birth.rate, fate.group), masses)


def _leads_back(equation: Equation, start: int, goal: int) -> bool:
    """Tell whether transfers at a rate lead from the species `start` to `goal`."""
    reached = [start]
    for index in reached:
        targets = {birth.into for birth in equation.species[index].births if equation.is_transfer(birth)}
        reached += targets - set(reached)
    return goal in reached


def _with_passage(program: Program, index: int, children: Group) -> Group:
    """Average the children's rates along their path, so that those who are born on a jump get the rates beyond it."""
    equation, speeds = program.equation, program.equation.species[index].speeds
    if equation.fields_in(*speeds) or equation.multiplies(index) or not crosses_jumps(equation, index):
        return children
    travel = tuple(ZERO if speed is ZERO else HALF_STEP * program.at(speed, children) for speed in speeds)
    passage = Passage(H, children.states, travel, functools.partial(held_inside, index))
    return dataclasses.replace(children, passage=passage)


def _empty_groups(routine: Routine, name: str) -> list[Group]:
    groups = [routine.program.group(f"{name} {i}") for i in range(len(routine.program.populations))]
    for i, group in enumerate(groups):
        if _has_newborns(routine.program.equation, i):
            routine.code("{} = 0", group.count)
    return groups


def _deliver(routine: Routine, newcomers: Newcomers, homes: list[Group]) -> None:
    program = routine.program
    newcomers.deliver(homes)
    for i, home in enumerate(homes):
        if program.variant.reconstruction.limits_count and any(b.kernel for b in program.equation.births_into(i)):
            # Otherwise a kernel of r points would make r² grandchildren of each parent.
            with routine.block("if {} > 2 * {}", home.count, work.CELLS):
                reduce_to_moments(routine, i, home)


def _log_survival(program: Program, index: int, group: Group, span: Expr) -> Expr:
    """Return the logarithm of the fraction that lives through the span."""
    is_immortal = program.equation.species[index].mortality is ZERO
    return ZERO if is_immortal else named("exponent", -span * program.mortality(index, group))


def _phi2(z: Expr) -> Expr:
    """Return φ₂(z) = (exp(z) − 1 − z)/z²."""
    series = ONE
    for n in range(_LAST_FACTORIAL, 2, -1):
        series = 1 + z * series / n
    return where(abs(z) < _SERIES_BELOW, 0.5 * series, (apply("exprel", z) - 1) / z)


def _store_fates(
    routine: Routine, loop: Loop, group: Group, survivors: Group, fates: list[Fate], switched: Switched
) -> None:
    """Finish the loop with the masses that stay in the species, and those that end in others."""
    program, index = routine.program, fates[0].species
    if fates[0].left is not ONE:
        species, mortality = program.equation.species[index], program.mortality(index, group)
        store_masses(loop, survivors, group.m * fates[0].left, species, mortality)
    for fate in fates[1:]:
        switched.store(loop, index, group, fate)
    routine.loop(loop)
