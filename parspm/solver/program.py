"""A program holds the generated routines of one model, for one variant (a scheme with a reconstruction).

`step` takes a time step, `tidy` drops or merges needless particles, `sample` computes the scalar results, and `pulse`
applies a pulse. `codegen.program` defines rows, slots, registers and groups.
"""

import functools
import math
from collections.abc import Callable

from parspm.codegen import program as generic
from parspm.codegen import work
from parspm.codegen.program import Group, Operand, whole
from parspm.measures.rounding import SLACK
from parspm.model.equation import Equation
from parspm.model.expression import Expr, apply, named, substitute, symbol, total
from parspm.model.states import OWN, STATE
from parspm.solver.traits import VariantTraits

TIME, H = symbol("@time"), symbol("@h")
HALF_STEP = named("half step", 0.5 * H)
SCRATCH = "reals(work[w.SCRATCH])"


class Routine(generic.Routine):
    program: "Program"

    def set_clock(self, time: Expr) -> None:
        """Set the time that formulas see as `t`."""
        if "t" in self.program.equation.drivers:
            self.assign({"t": time})

    def replace_particles(self, index: int, group: Group, kernel: Callable[..., int], *operands: Operand) -> None:
        """Call `kernel(x, m, count, *operands, spare, stride)`, which returns the new count. Atoms are left alone."""
        atoms = self.program.atoms.get(index) if group.x is self.program.populations[index].x else None
        if atoms is None:
            self.call(kernel, group.x, group.m, group.count, *operands, "rows", "stride", count=group.count)
            return
        self.program.kernels[kernel.__name__] = kernel.__module__
        others = "offset({}, {}), offset({}, {}), {} - {}, " + "{}, " * len(operands)
        pointers = group.x, atoms, group.m, atoms, group.count, atoms
        self.code(f"{{}} = {{}} + {kernel.__name__}({others}rows, stride)", group.count, atoms, *pointers, *operands)


class Program(generic.Program):
    """A program allots the rows, slots and registers. `populations` has the group of each species' particles."""

    def __init__(self, equation: Equation, variant: VariantTraits) -> None:
        super().__init__([*equation.parameters], variant.fast_paths, equation.axes)
        self.equation, self.variant = equation, variant
        self.populations = [self.group(f"of {species.name or 'everyone'}") for species in equation.species]
        self.step, self.tidy, self.sample, self.pulse = (Routine(self) for _ in range(4))
        self.routines = {"step": self.step, "tidy": self.tidy, "sample": self.sample}
        #: Registers, beside the counts, that carry over from step to step and so belong in a checkpoint.
        self.carried = [work.STEP]
        if equation.pulses:
            self.routines["pulse"] = self.pulse
            self.carried.append(work.NEXT_PULSE)
        #: Slots of `values` that carry over in the same way. They start at 0.
        self.carried_values: list[str] = []
        #: For a species with atoms among other particles, the register that counts the atoms. They come first.
        self.atoms = {
            index: self.register(f"atoms {index}")
            for index in range(len(equation.species))
            if equation.has_cohorts(index) and not variant.reconstruction.is_unconditional
        }
        #: Each species' particles in the last sample, which may be copies that `operators.cells` corrected at edges.
        self.seen = list(self.populations)
        #: Whether those may differ from the particles themselves even while nobody flows out of the domain.
        self.is_always_fitted = False
        #: The keys of the rates that a step compares with its own length.
        self.monitored_rates: list[str] = []
        #: For an interaction and a species that feels it, the register that may hold its matrix.
        self.matrices: dict[tuple[str, int], int] = {}

    @property
    def in_matrices(self) -> set[int]:
        """Return the species whose particles have a row or a column in a stored matrix."""
        return {i for name, target in self.matrices for i in (target, self.equation.observables[name].species)}

    def carried_value(self, name: str) -> Expr:
        """Return a slot that keeps its value from step to step, and so belongs in a checkpoint."""
        if name not in self.carried_values:
            self.carried_values.append(name)
            self.slot(name)
        return symbol(name)

    def field(self, name: str, group: Group) -> Expr:
        """Return the row that holds an interaction or hierarchy at the group's positions."""
        return self.row(f"{name} at {group.name}")

    @property
    def shape(self) -> tuple[str, str]:
        """Return the operands `axes` and `stride`, which tell a kernel where the rows of further states lie."""
        return whole(self.axes), "stride"

    def atoms_of(self, index: int) -> Operand:
        """Return the number of atoms at the front of the species' particles."""
        return self.populations[index].count if self.equation.is_atomic(index) else self.atoms.get(index, whole(0))

    def at(self, expr: Expr, group: Group, x: Expr | tuple[Expr, ...] | None = None, axis: int = 0) -> Expr:
        """Evaluate a formula at the group's particles. `x` replaces all of their states, or that on one `axis`."""
        observables = self.equation.observables
        fields = {n: self.field(n, group) for n in sorted(expr.names) if n in observables and observables[n].is_field}
        states = x if isinstance(x, tuple) else group.states if x is None else with_state(group.states, axis, x)
        return substitute(expr, STATE.bind(states) | fields)

    def rate(self, expr: Expr, group: Group) -> Expr:
        """Evaluate as `at` does, but average over the particles' path or cell where the formula jumps within it."""
        usual = self.at(expr, group)
        return group.passage.averaged(self.at(expr, group, OWN), usual) if group.passage else usual

    def mortality(self, index: int, group: Group) -> Expr:
        """Sum the losses, each averaged by itself as a transfer's arrivals are, so that the two balance."""
        return named("mortality", total(self.rate(part, group) for part in self.equation.species[index].losses))


def with_state(states: tuple[Expr, ...], axis: int, value: Expr) -> tuple[Expr, ...]:
    return (*states[:axis], value, *states[axis + 1 :])


@functools.cache
def bounds(species: int, axis: int = 0) -> tuple[Expr, Expr, Expr]:
    """Return the slots of the domain's ends, and of how far past them rounding may put a particle."""
    place = f"{species} {axis}" if axis else species
    return symbol(f"@low {place}"), symbol(f"@high {place}"), symbol(f"@slack {place}")


def leeway(species: int, side: int, axis: int = 0) -> Expr:
    """Return how far past one end rounding may put a particle, also where that end is a large number."""
    return bounds(species, axis)[2] + SLACK * abs(bounds(species, axis)[side])


def held_inside(species: int, states: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """Clamp states to the domain, outside which the rates may be undefined."""
    return tuple(apply("clamp", x, *bounds(species, axis)[:2]) for axis, x in enumerate(states))


def is_inside(species: int, axis: int, x: Expr) -> Expr:
    low, high, _ = bounds(species, axis)
    return (x >= low - leeway(species, 0, axis)) & (x <= high + leeway(species, 1, axis)) & (abs(x) < math.inf)
