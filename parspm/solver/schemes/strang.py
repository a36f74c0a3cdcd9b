"""Strang splitting (Strang 1968) takes half a transport, a reaction, and half a transport.

It is second order, and positive at any step size. Time passes in the transports. The reaction is an exponential
integrator with the rates of the step's middle, where a half step has predicted the population and the environment.
It counts time lived, so that a death paired with a birth loses nobody at any step:

    a parent of mass m and mortality c lives m h φ₁(−c h), and bears β times that;
    B children, born evenly through the step, live B h φ₂(−c₁ h), and B φ₁(−c₁ h) of them see its end;
    their own offspring neither die nor breed until the next step.

φ₁ is exprel, and φ₂(z) = (φ₁(z) − 1)/z. Where a species has one birth state, the children's offspring are children
like them, so c₁ is their mortality less their fertility and every generation is counted. Where transfers keep the
state, c is a matrix over the species that they link. Half a diffusion comes before all this, and half after it.
"""

import dataclasses
import itertools

from parspm.model.equation import Equation
from parspm.model.expression import ZERO
from parspm.model.passage import Passage
from parspm.model.states import STATE
from parspm.solver.kernels.cohorts import MOST_BREAKS
from parspm.solver.methods import ParticleCounts, Scheme
from parspm.solver.operators.appending import NewAtoms, merge_coincident
from parspm.solver.operators.diffusion import diffuse
from parspm.solver.operators.environment import flow_environment, remember_environment
from parspm.solver.operators.reaction import crosses_jumps, generations, react
from parspm.solver.operators.thresholds import Crossings
from parspm.solver.operators.transport import midpoint_transport, step_passage
from parspm.solver.program import HALF_STEP, TIME, H, Routine


class Strang(Scheme):
    name, order, fits_features = "strang", 2, True

    def objection(self, equation: Equation) -> str | None:
        for species in equation.species:
            states = zip(STATE.owns, species.states, strict=False)
            for threshold, (own, state) in itertools.product(species.thresholds, states):
                if own in threshold.test.names and state.diffusion is not ZERO:
                    return (
                        f"{threshold.key}.when tests {state.name}, which diffuses, and steps cannot tell who has "
                        "touched a threshold between them. Use [equilibria], or a fast rate beyond it, as in "
                        f'"where({state.name} > 1, 100, 0)".'
                    )
        return None

    def particle_bound(self, equation: Equation, settings: ParticleCounts) -> tuple[int, int]:
        """Allow for grandchildren, switches into each linked species, crossings, and the splitting of diffusion."""
        everyone, reduces = range(len(equation.species)), settings.variant.reconstruction.limits_count
        linked = max(len(equation.switches_from(index)) for index in everyone)
        fan, reduced = linked * equation.fan_out(settings.points), 2 * (settings.cells + MOST_BREAKS) * len(everyone)
        factor, extra = 1 + fan, super().particle_bound(equation, settings)[1] * (1 + generations(equation) + fan)
        if reduces and all(b.kernel for b in equation.births if b.spreads and not equation.is_switch(b)):
            extra += reduced * fan
        else:
            factor += fan * fan
        factor, extra = linked * factor, linked * extra
        if crossing := [one.birth.fan(settings.points) for s in equation.species for one in s.thresholds]:
            factor = factor * (1 + max(crossing)) + max(crossing)
        splitting = [s for i, s in enumerate(equation.species) if s.diffuses and not equation.has_grid(i)]
        if splitting:
            spread = 3 ** max(len(species.space.axes) for species in splitting)  # in three along each axis
            return (max(factor, 3), extra + (factor + 3) * reduced) if reduces else (factor * spread**2, extra * spread)
        return factor, extra

    def write_step(self, routine: Routine) -> None:
        program, equation, atoms = routine.program, routine.program.equation, NewAtoms(routine)
        jumping = [i for i in range(len(program.populations)) if crosses_jumps(equation, i)]
        parents = [
            dataclasses.replace(group, passage=step_passage(program, i) if i in jumping else Passage(H, group.states))
            for i, group in enumerate(program.populations)
        ]
        crossings = Crossings(routine, atoms)
        diffuse(routine, first=True)
        crossings.begin()
        midpoint_transport(routine, TIME, HALF_STEP, first=True, remember=jumping)
        routine.set_clock(TIME + HALF_STEP)
        remember_environment(routine)
        react(routine, parents, atoms)
        flow_environment(routine, H)
        midpoint_transport(routine, TIME + HALF_STEP, HALF_STEP, first=False)
        crossings.end()
        atoms.move_to_front()
        for index in sorted({birth.into for birth in equation.births if equation.is_transfer(birth)}):
            if equation.gains_particles(index) and not equation.multiplies(index):
                merge_coincident(routine, index)
        diffuse(routine, first=False)


SCHEME = Strang()
