"""The mass equations solved exactly for frozen rates (the paper's section 2.1). First order, always positive.

Residents decay at their rates c. The newborn obeys m' = −k m + Σ β mⱼ(s), where k is mortality less
fertility at the birth state.
"""

from parspm.model.expression import ONE, ZERO, Expr, apply, named, symbol, total
from parspm.solver.program import H, Loop, Routine, Sum, bounds
from parspm.solver.schemes.checks import is_finite, not_finite, store_masses
from parspm.solver.schemes.observing import Observer
from parspm.solver.schemes.offspring import Nursery
from parspm.solver.schemes.splitting import write_split_step


def write_step(routine: Routine) -> None:
    write_split_step(routine, _react)


def _react(routine: Routine, observer: Observer, nursery: Nursery) -> None:
    program = routine.program
    losses = [_newborn_loss(routine, observer, index) for index in range(len(program.residents))]
    for index, (species, group) in enumerate(zip(program.equation.species, program.residents, strict=True)):
        loop, loss, mortality = Loop("react", group.count), losses[index], program.at(species.mortality, group)
        # ∫ exp(−c s − k (h − s)) ds, in a form that neither overflows nor cancels.
        slower, difference = apply("min", mortality, loss), abs(mortality - loss)
        exposure = named("exposure", H * apply("exp", -H * slower) * apply("exprel", -H * difference))
        nursery.bear(loop, index, group, exposure, group.m)
        nursery.admit(index, H * apply("exprel", -H * loss))
        if species.mortality is not ZERO:
            store_masses(loop, group, group.m * apply("exp", -H * mortality), species, mortality)
        if not program.equation.is_closed(index):
            loop.checks.append(is_finite(loss))
            loop.suspects.append(not_finite(f"{species.key}.mortality less fertility, at the birth state,", loss))
        routine.loop(loop)


def _newborn_loss(routine: Routine, observer: Observer, index: int) -> Expr:
    program, species = routine.program, routine.program.equation.species[index]
    states = [birth.at for birth in species.births] + [arrival.at for arrival in species.immigration]
    if not states or states[0] is None:
        return ZERO
    state = apply("clamp", states[0], *bounds(index)[:2])
    loss, cradle = species.mortality - total(birth.rate for birth in species.births), program.group(f"cradle {index}")
    if not any(o.is_field and name in loss.names for name, o in program.equation.observables.items()):
        return named("loss", program.at(loss, cradle, state))
    routine.code("{}[0], {} = {}, 1", cradle.x, cradle.count, state)
    observer.provide([loss], cradle)
    routine.loop(Loop("cradle", cradle.count, sums=[Sum(f"@loss {index}", program.at(loss, cradle), ONE)]))
    return symbol(f"@loss {index}")
