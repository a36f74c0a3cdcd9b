"""The program of one model and variant: a step, the tidying between steps, and a sample of the results."""

import functools
import math
from collections.abc import Callable

from parspm.codegen import program as generic
from parspm.codegen import work
from parspm.codegen.program import Group, Operand, whole
from parspm.model.equation import Equation
from parspm.model.expression import Expr, apply, named, substitute, symbol, total
from parspm.model.states import OWN, STATE
from parspm.solver.methods import Variant

TIME, H = symbol("@time"), symbol("@h")
SCRATCH = "reals(work[w.SCRATCH])"


class Routine(generic.Routine):
    program: "Program"

    def set_clock(self, time: Expr) -> None:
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
    """`populations` has each species' particles."""

    def __init__(self, equation: Equation, variant: Variant) -> None:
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
        #: The same for slots of `values`. They start at 0.
        self.carried_values: list[str] = []
        #: For a species with observed cohorts among other particles, the register that counts them. They come first.
        self.atoms = {
            index: self.register(f"atoms {index}")
            for index in range(len(equation.species))
            if equation.has_cohorts(index) and not variant.reconstruction.is_unconditional
        }
        #: Each species' particles as the last sample saw them.
        self.seen = list(self.populations)
        #: Whether those may differ from the particles themselves even while no end of a domain is open.
        self.is_always_fitted = False
        #: The keys of the rates that a step compares with its own length.
        self.paced_rates: list[str] = []
        #: For an interaction and a species that feels it, the register that may hold its matrix.
        self.matrices: dict[tuple[str, int], int] = {}

    @property
    def in_matrices(self) -> set[int]:
        """The species whose particles a stored matrix has a row or a column for."""
        return {i for name, target in self.matrices for i in (target, self.equation.observables[name].species)}

    def carried_value(self, name: str) -> Expr:
        if name not in self.carried_values:
            self.carried_values.append(name)
            self.slot(name)
        return symbol(name)

    def field(self, name: str, group: Group) -> Expr:
        """The row that holds an interaction or hierarchy at the group's positions."""
        return self.row(f"{name} at {group.name}")

    @property
    def shape(self) -> tuple[str, str]:
        """The operands that tell a kernel where the rows of the further states lie."""
        return whole(self.axes), "stride"

    def atoms_of(self, index: int) -> Operand:
        """How many of the species' first particles are true atoms."""
        return self.populations[index].count if self.equation.is_atomic(index) else self.atoms.get(index, whole(0))

    def at(self, expr: Expr, group: Group, x: Expr | tuple[Expr, ...] | None = None, axis: int = 0) -> Expr:
        """A formula of the model at the group's particles, or with their fields at `x`: all states, or one `axis`."""
        observables = self.equation.observables
        fields = {n: self.field(n, group) for n in sorted(expr.names) if n in observables and observables[n].is_field}
        states = x if isinstance(x, tuple) else group.states if x is None else with_state(group.states, axis, x)
        return substitute(expr, STATE.bind(states) | fields)

    def rate(self, expr: Expr, group: Group) -> Expr:
        """As `at`, but averaged over the group's passage where the formula jumps on the way."""
        usual = self.at(expr, group)
        return group.passage.averaged(self.at(expr, group, OWN), usual) if group.passage else usual

    def mortality(self, index: int, group: Group) -> Expr:
        """Each transfer is averaged by itself, as its arrivals are, or the two would differ."""
        return named("mortality", total(self.rate(part, group) for part in self.equation.species[index].losses))


def with_state(states: tuple[Expr, ...], axis: int, value: Expr) -> tuple[Expr, ...]:
    return (*states[:axis], value, *states[axis + 1 :])


@functools.cache
def bounds(species: int, axis: int = 0) -> tuple[Expr, Expr, Expr]:
    """The domain's ends, and how far past them rounding may put a particle that is inside."""
    place = f"{species} {axis}" if axis else species
    return symbol(f"@low {place}"), symbol(f"@high {place}"), symbol(f"@slack {place}")


def leeway(species: int, side: int, axis: int = 0) -> Expr:
    """How far past one end rounding may put a particle, also where that end is a large number."""
    return bounds(species, axis)[2] + 1e-12 * abs(bounds(species, axis)[side])


def held_inside(species: int, states: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """Rates are never asked for outside the domain, where they may be undefined."""
    return tuple(apply("clamp", x, *bounds(species, axis)[:2]) for axis, x in enumerate(states))


def is_inside(species: int, axis: int, x: Expr) -> Expr:
    low, high, _ = bounds(species, axis)
    return (x >= low - leeway(species, 0, axis)) & (x <= high + leeway(species, 1, axis)) & (abs(x) < math.inf)
