"""Half a transport, a reaction, half a transport. Second order, and positive at any step size.

Time passes in the transports. The reaction, m' = −c m + B m with the environment beside it, takes
the exponential midpoint rule:

    μ* = (1 + B h/2) exp(−c h/2) μ              rates from μ
    μ⁺ = exp(−c h) μ + h exp(−c h/2) B μ*       rates from μ*

Every term is positive. μ* holds the first half's offspring, so their own offspring are counted.
"""

import dataclasses

from parspm.codegen import work
from parspm.codegen.program import Group, Loop
from parspm.measures.reduction import to_gauss_points
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, apply, named
from parspm.model.passage import Passage, switches
from parspm.model.states import STATE
from parspm.solver.methods import Scheme
from parspm.solver.operators.births import Newcomers, append, birth_formulas
from parspm.solver.operators.checks import store_masses
from parspm.solver.operators.environment import environment_rates, flow_environment, remember_environment
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.transport import midpoint_transport, step_passage
from parspm.solver.program import TIME, H, Routine
from parspm.solver.reconstructions import reduce_group
from parspm.solver.settings import Settings

_HALF = named("half step", 0.5 * H)
_STEP = Passage(H)


class Strang(Scheme):
    name, order = "strang", 2

    def particle_bound(self, equation: Equation, settings: Settings) -> tuple[int, int]:
        """The first half's offspring have offspring too."""
        factor, extra = super().particle_bound(equation, settings)
        fan, spreading = equation.fan_out, [b for species in equation.species for b in species.births if b.spreads]
        if settings.variant.reconstruction.limits_count and all(birth.kernel for birth in spreading):
            return factor, extra * (1 + fan) + 2 * settings.cells * len(equation.species) * fan
        return factor + fan * fan, extra * (1 + fan)

    def write_step(self, routine: Routine) -> None:
        _write_step(routine)


SCHEME = Strang()


def _write_step(routine: Routine) -> None:
    program = routine.program
    everyone = range(len(program.populations))
    early, late = ([program.group(f"{stage} {i}") for i in everyone] for stage in ("early", "late"))
    opened = [i for i in everyone if not program.equation.is_closed(i)]
    for i in opened:
        routine.code("{} = {} = 0", early[i].count, late[i].count)
    crossing = [i for i in everyone if _crosses_thresholds(program.equation, i)]
    populations = [
        dataclasses.replace(group, passage=step_passage(program, i) if i in crossing else Passage(H, group.x))
        for i, group in enumerate(program.populations)
    ]
    midpoint_transport(routine, TIME, _HALF, crossing)
    routine.set_clock(TIME + _HALF)
    _react(routine, populations, early, late, opened)
    midpoint_transport(routine, TIME + _HALF, _HALF)


def _crosses_thresholds(equation: Equation, index: int) -> bool:
    species = equation.species[index]
    seen = [o.formula for name, o in equation.observables.items() if o.species == index and name in equation.drivers]
    rates = [species.mortality, *(birth.rate for birth in species.births), *seen]
    return species.moves and any(STATE.occurs_in(switch) for rate in rates for switch in switches(rate, moving=True))


def _react(
    routine: Routine, populations: list[Group], early: list[Group], late: list[Group], opened: list[int]
) -> None:
    program, equation = routine.program, routine.program.equation
    rates = [[species.mortality, *birth_formulas(species)] for species in equation.species]
    needed = equation.needs(*environment_rates(routine), *(rate for own in rates for rate in own))
    coupled = not needed.isdisjoint([*equation.observables, *equation.environment])
    survivors = [dataclasses.replace(g, m=program.row(f"m survivors {i}")) for i, g in enumerate(populations)]
    first, second = Newcomers(routine, "early"), Newcomers(routine, "late")

    _observe(routine, Observer(routine, [[group] for group in populations]), rates)
    for i, group in enumerate(populations):
        loop = Loop("predict", group.count)
        first.bear(loop, i, group, _HALF, group.m * _survival(routine, i, group))
        first.admit(i, _HALF, _STEP)
        if coupled:
            _decay(routine, loop, i, survivors[i], group.m * _survival(routine, i, group))
        routine.loop(loop)
        if not coupled:  # the rates will not change, so both stages share one pass
            _correct(routine, second, i, group, group.m * _survival(routine, i, group))
    first.deliver(early)
    for i in opened:
        if program.variant.reconstruction.limits_count and any(birth.kernel for birth in equation.births_into(i)):
            # Otherwise a kernel of r points would make r² grandchildren of each parent.
            with routine.block("if {} > 2 * {}", early[i].count, work.CELLS):
                reduce_group(routine, i, early[i], to_gauss_points)
    remember_environment(routine)
    flow_environment(routine, _HALF)

    middle = Observer(routine, [[group, early[i]] if i in opened else [group] for i, group in enumerate(survivors)])
    if coupled:
        _observe(routine, middle, rates)
        for i, group in enumerate(survivors):
            _correct(routine, second, i, populations[i], group.m)
    for i, species in enumerate(equation.species):
        second.admit(i, H, _STEP)
        if i in opened:
            middle.provide([birth.rate for birth in species.births], early[i])
            loop = Loop("bear", early[i].count)
            second.bear(loop, i, early[i], H, early[i].m)
            routine.loop(loop)
    second.deliver(late)
    for i in opened:
        if equation.species[i].mortality is not ZERO:
            middle.provide([equation.species[i].mortality], late[i])
            loop = Loop("decay", late[i].count)
            _decay(routine, loop, i, late[i], late[i].m * _survival(routine, i, late[i]))
            routine.loop(loop)
    for i in opened:
        append(routine, i, program.populations[i], late[i])
    flow_environment(routine, H)


def _observe(routine: Routine, observer: Observer, rates: list[list[Expr]]) -> None:
    observer.provide([*environment_rates(routine), *(rate for own in rates for rate in own)])
    for own, group in zip(rates, routine.program.populations, strict=True):
        observer.provide(own, group)


def _survival(routine: Routine, index: int, group: Group) -> Expr:
    """The fraction that lives through half a step."""
    mortality = routine.program.rate(routine.program.equation.species[index].mortality, group)
    return ONE if mortality is ZERO else named("survival", apply("exp", -_HALF * mortality))


def _decay(routine: Routine, loop: Loop, index: int, group: Group, masses: Expr) -> None:
    species = routine.program.equation.species[index]
    if masses is not group.m:
        store_masses(loop, group, masses, species, routine.program.rate(species.mortality, group))


def _correct(routine: Routine, newcomers: Newcomers, index: int, group: Group, survivors: Expr) -> None:
    """The particles' whole step: births from their masses at the middle, and their own decay."""
    loop, survival = Loop("correct", group.count), _survival(routine, index, group)
    newcomers.bear(loop, index, group, H, survivors)
    _decay(routine, loop, index, group, group.m * survival * survival)
    routine.loop(loop)
