"""Half a transport, a reaction, half a transport. Second order, and positive at any step size.

Time passes in the transports. The reaction freezes the rates at the middle of the step, where a half step has
predicted the population and the environment. It then counts time lived, so that a death paired with a birth
loses nobody at any step:

    a parent of mass m and mortality c lives m h φ₁(−c h), and bears β times that;
    B children, born evenly through the step, live B h φ₂(−c₁ h), and B φ₁(−c₁ h) of them see its end;
    their own offspring neither die nor breed until the next step.

φ₁ is exprel, and φ₂(z) = (φ₁(z) − 1)/z. Where a species has one birth state, the children's offspring are children
like them, so c₁ is their mortality less their fertility and every generation is counted.
"""

import dataclasses

from parspm.codegen import work
from parspm.codegen.program import Group, Loop
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, apply, named, total, where
from parspm.model.passage import Passage, switches
from parspm.model.states import STATE
from parspm.solver.kernels.cohorts import MOST_BREAKS
from parspm.solver.methods import Scheme
from parspm.solver.operators.appending import append
from parspm.solver.operators.births import Newcomers, birth_formulas
from parspm.solver.operators.checks import not_finite, store_masses
from parspm.solver.operators.environment import environment_rates, flow_environment, remember_environment
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.pace import Pacer
from parspm.solver.operators.transport import midpoint_transport, step_passage
from parspm.solver.program import TIME, H, Program, Routine
from parspm.solver.reconstructions import reduce_to_moments
from parspm.solver.settings import Settings

_HALF = named("half step", 0.5 * H)
_STEP = Passage(H)


class Strang(Scheme):
    name, order, fits_features = "strang", 2, True

    def particle_bound(self, equation: Equation, settings: Settings) -> tuple[int, int]:
        """Children have offspring too."""
        factor, extra = super().particle_bound(equation, settings)
        fan, extra = equation.fan_out(settings.points), extra * (2 + equation.fan_out(settings.points))
        if settings.variant.reconstruction.limits_count and all(b.kernel for b in equation.births if b.spreads):
            return factor, extra + 2 * (settings.cells + MOST_BREAKS) * len(equation.species) * fan
        return factor + fan * fan, extra

    def write_step(self, routine: Routine) -> None:
        program = routine.program
        crossing = [i for i in range(len(program.populations)) if _crosses_thresholds(program.equation, i)]
        parents = [
            dataclasses.replace(group, passage=step_passage(program, i) if i in crossing else Passage(H, group.x))
            for i, group in enumerate(program.populations)
        ]
        midpoint_transport(routine, TIME, _HALF, first=True, remember=crossing)
        routine.set_clock(TIME + _HALF)
        remember_environment(routine)
        _react(routine, parents, _predict_middle(routine, parents))
        flow_environment(routine, H)
        midpoint_transport(routine, TIME + _HALF, _HALF, first=False)


SCHEME = Strang()


def _crosses_thresholds(equation: Equation, index: int) -> bool:
    species = equation.species[index]
    seen = [o.formula for name, o in equation.observables.items() if o.species == index and name in equation.drivers]
    rates = [species.mortality, *(birth.rate for birth in species.births), *seen]
    return species.moves and any(STATE.occurs_in(switch) for rate in rates for switch in switches(rate, moving=True))


def _predict_middle(routine: Routine, parents: list[Group]) -> Observer:
    """Take half a step with the rates of its start, and compute from there what the rates need."""
    program, equation = routine.program, routine.program.equation
    rates = [[species.mortality, *birth_formulas(species)] for species in equation.species]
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
    for i, group in enumerate(parents):
        loop, exponent = Loop("predict", group.count), _exponent(routine, i, group, _HALF)
        survivors = group if exponent is ZERO else dataclasses.replace(group, m=program.row(f"m survivors {i}"))
        newcomers.bear(loop, i, group, _HALF * apply("exprel", exponent), group.m)
        newcomers.admit(i, _HALF, _STEP)
        _store(routine, loop, i, survivors, group.m * apply("exp", exponent))
        routine.loop(loop)
        middle.append([survivors] if equation.is_closed(i) else [survivors, early[i]])
    _deliver(routine, newcomers, early)
    flow_environment(routine, _HALF)
    return observed(middle)


def _react(routine: Routine, parents: list[Group], middle: Observer) -> None:
    program, equation = routine.program, routine.program.equation
    newcomers, children, pacer = Newcomers(routine, "children"), _empty_groups(routine, "children"), Pacer(routine)
    for i, (species, group) in enumerate(zip(equation.species, parents, strict=True)):
        loop, exponent = Loop("react", group.count), _exponent(routine, i, group, H)
        newcomers.bear(loop, i, group, named("lived", H * apply("exprel", exponent)), group.m)
        newcomers.admit(i, H, _STEP)
        for birth in species.births if exponent is not ZERO else ():
            mortality, fertility = (program.rate(rate, group) for rate in (species.mortality, birth.rate))
            pacer.average(loop, f"{species.key}.mortality", mortality, fertility, group.m)
        _store(routine, loop, i, group, group.m * apply("exp", exponent))
        routine.loop(loop)
    _deliver(routine, newcomers, children)
    opened = [i for i in range(len(parents)) if not equation.is_closed(i)]
    for i in opened:
        species = equation.species[i]
        middle.provide([species.mortality, *birth_formulas(species)], children[i])
    grandchildren = Newcomers(routine, "grandchildren", joining=True)
    for i in opened:
        _raise_children(routine, i, _with_passage(program, i, children[i]), grandchildren, pacer)
    grandchildren.deliver(children)
    for i in opened:
        append(routine, i, program.populations[i], children[i])
    pacer.note_fastest()


def _raise_children(routine: Routine, index: int, children: Group, grandchildren: Newcomers, pacer: Pacer) -> None:
    program, species = routine.program, routine.program.equation.species[index]
    loop, own = Loop("raise", children.count), [birth for birth in species.births if birth.into == index]
    renewing = own if program.equation.has_one_birth_state(index) else []
    fertility = total(program.rate(birth.rate, children) for birth in renewing)
    exponent = named("exponent", _exponent(routine, index, children, H) + H * fertility)
    others = [birth for birth in species.births if birth not in renewing]
    grandchildren.bear(loop, index, children, named("lived", H * _second_exprel(exponent)), children.m, others)
    for birth in own:
        pacer.average(loop, f"{birth.key}.rate", program.rate(birth.rate, children), ONE, children.m)
    loop.causes += [not_finite(f"{birth.key}.rate", program.rate(birth.rate, children), children) for birth in renewing]
    _store(routine, loop, index, children, children.m * apply("exprel", exponent))
    routine.loop(loop)


def _with_passage(program: Program, index: int, children: Group) -> Group:
    """Children who are born on a threshold spend the step beyond it."""
    equation, growth = program.equation, program.equation.species[index].growth
    has_fields = any(o.is_field for name, o in equation.observables.items() if name in growth.names)
    if has_fields or equation.multiplies(index) or not _crosses_thresholds(equation, index):
        return children
    inside = step_passage(program, index).inside
    return dataclasses.replace(children, passage=Passage(H, children.x, _HALF * program.at(growth, children), inside))


def _empty_groups(routine: Routine, name: str) -> list[Group]:
    groups = [routine.program.group(f"{name} {i}") for i in range(len(routine.program.populations))]
    for i, group in enumerate(groups):
        if not routine.program.equation.is_closed(i):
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


def _exponent(routine: Routine, index: int, group: Group, span: Expr) -> Expr:
    """The logarithm of the fraction that lives through the span."""
    mortality = routine.program.equation.species[index].mortality
    return ZERO if mortality is ZERO else named("exponent", -span * routine.program.rate(mortality, group))


def _second_exprel(z: Expr) -> Expr:
    series = ONE
    for n in range(10, 2, -1):
        series = 1 + z * series / n
    return where(abs(z) < 0.1, 0.5 * series, (apply("exprel", z) - 1) / z)


def _store(routine: Routine, loop: Loop, index: int, group: Group, masses: Expr) -> None:
    species = routine.program.equation.species[index]
    if masses is not group.m:
        store_masses(loop, group, masses, species, routine.program.rate(species.mortality, group))
