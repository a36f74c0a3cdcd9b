"""The program of one model and variant: a step, the tidying between steps, and a sample of the results."""

import functools
from collections.abc import Callable

from parspm.codegen import program as generic
from parspm.codegen import work
from parspm.codegen.program import Group, Operand
from parspm.model.equation import Equation
from parspm.model.expression import Expr, substitute, symbol
from parspm.model.states import STATE, X
from parspm.solver.methods import Variant

TIME, H = symbol("@time"), symbol("@h")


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
        super().__init__(f"The {variant.scheme.name} scheme for one model", [*equation.parameters], variant.fast_paths)
        self.equation, self.variant = equation, variant
        self.populations = [self.group(f"of {species.name or 'everyone'}") for species in equation.species]
        self.step, self.tidy, self.sample = Routine(self), Routine(self), Routine(self)
        self.routines = {"step": self.step, "tidy": self.tidy, "sample": self.sample}
        #: Registers, beside the counts, that carry over from step to step and so belong in a checkpoint.
        self.carried = [work.STEP]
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
        #: The keys of the rates that a step compares with its own length.
        self.paced_rates: list[str] = []
        #: For an interaction and a species that feels it, the register that may hold its matrix.
        self.matrices: dict[tuple[str, int], int] = {}

    def carried_value(self, name: str) -> Expr:
        if name not in self.carried_values:
            self.carried_values.append(name)
            self.slot(name)
        return symbol(name)

    def field(self, name: str, group: Group) -> Expr:
        """The row that holds an interaction or hierarchy at the group's positions."""
        return self.row(f"{name} at {group.name}")

    def at(self, expr: Expr, group: Group, x: Expr | None = None) -> Expr:
        """A formula of the model at the group's particles, or at `x` with the group's fields."""
        observables = self.equation.observables
        fields = {n: self.field(n, group) for n in sorted(expr.names) if n in observables and observables[n].is_field}
        return substitute(expr, STATE.bind(group.x if x is None else x) | fields)

    def rate(self, expr: Expr, group: Group) -> Expr:
        """As `at`, but averaged over the group's passage where the formula jumps on the way."""
        usual = self.at(expr, group)
        return group.passage.averaged(self.at(expr, group, X), usual) if group.passage else usual


@functools.cache
def bounds(species: int) -> tuple[Expr, Expr, Expr]:
    """The domain's ends, and how far past them rounding may put a particle that is inside."""
    return symbol(f"@low {species}"), symbol(f"@high {species}"), symbol(f"@slack {species}")


def leeway(species: int, side: int) -> Expr:
    """How far past one end rounding may put a particle, also where that end is a large number."""
    return bounds(species)[2] + 1e-12 * abs(bounds(species)[side])
