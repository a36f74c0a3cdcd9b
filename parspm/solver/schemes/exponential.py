"""This scheme solves the mass equations exactly for frozen rates (section 2.1 of the paper in docs/paper.md).

It is first order, and masses stay positive. Particles decay at their mortalities c. The newborn obeys
m' = −k m + Σ β mⱼ(s), where β is the fertility of the parent j, and k is mortality less fertility at the birth state.
"""

from parspm.codegen.program import Loop, Sum
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, apply, named, symbol, total
from parspm.solver.methods import Scheme
from parspm.solver.operators.births import Newcomers
from parspm.solver.operators.checks import is_finite, not_finite, store_masses
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.splitting import write_split_step
from parspm.solver.program import H, Routine, bounds


class Exponential(Scheme):
    name, order = "exponential", 1

    def objection(self, equation: Equation) -> str | None:
        if objection := super().objection(equation):
            return objection
        for index, species in enumerate(equation.species):
            distinct = {source.at and source.at.digest for source in (*species.births, *species.immigration)}
            if len(distinct) > 1 or equation.multiplies(index) or any(b.into != index for b in species.births):
                return (
                    f'"exponential" needs all newcomers of {species.key} at one fixed state of that species. '
                    'Use "strang" or "euler".'
                )
        return None

    def write_step(self, routine: Routine) -> None:
        write_split_step(routine, _react)


SCHEME = Exponential()


def _react(routine: Routine, observer: Observer, newcomers: Newcomers) -> None:
    program = routine.program
    losses = [_newborn_loss(routine, observer, index) for index in range(len(program.populations))]
    for index, (species, group) in enumerate(zip(program.equation.species, program.populations, strict=True)):
        loop, loss, mortality = Loop("react", group.count), losses[index], program.at(species.mortality, group)
        # ∫ exp(−c s − k (h − s)) ds, in a form that neither overflows nor cancels.
        slower, difference = apply("min", mortality, loss), abs(mortality - loss)
        exposure = named("exposure", H * apply("exp", -H * slower) * apply("exprel", -H * difference))
        newcomers.bear(loop, index, group, exposure, group.m)
        newcomers.admit(index, H * apply("exprel", -H * loss))
        if species.mortality is not ZERO:
            store_masses(loop, group, group.m * apply("exp", -H * mortality), species, mortality)
        if not program.equation.is_closed(index):
            loop.checks.append(is_finite(loss))
            loop.causes.append(not_finite(f"{species.key}.mortality less fertility, at the birth state,", loss))
        routine.loop(loop)


def _newborn_loss(routine: Routine, observer: Observer, index: int) -> Expr:
    """Return k, the mortality less the fertility at the species' birth state."""
    program, species = routine.program, routine.program.equation.species[index]
    states = [birth.at for birth in species.births] + [arrival.at for arrival in species.immigration]
    if not states or states[0] is None:
        return ZERO
    state = apply("clamp", states[0], *bounds(index)[:2])
    loss, newborn = species.mortality - total(birth.rate for birth in species.births), program.group(f"newborn {index}")
    if not program.equation.fields_in(loss):
        return named("loss", program.at(loss, newborn, state))
    routine.code("{}[0], {} = {}, 1", newborn.x, newborn.count, state)
    observer.provide([loss], newborn)
    routine.loop(Loop("newborn", newborn.count, sums=[Sum(f"@loss {index}", program.at(loss, newborn), ONE)]))
    return symbol(f"@loss {index}")
