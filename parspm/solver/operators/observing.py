"""Compute a population's integrals, interactions and hierarchies, each once and only if it is needed.

These are its observables. An integral is one number. The others are fields, with a value at each particle: an
interaction sums a kernel over partners, and a hierarchy sums over all who are larger, or smaller.
"""

from collections.abc import Sequence

from parspm.codegen.program import Group, Loop, Sum, rows_in
from parspm.model.equation import Equation
from parspm.model.expression import ONE, Expr, constant, folded, substitute, symbol, where
from parspm.model.states import OWN, STATE, X, Y, of_partner
from parspm.model.structure import factors, is_smooth_in
from parspm.solver.fast.conditions import has_matrix
from parspm.solver.kernels.hierarchy import ranked_sum
from parspm.solver.kernels.interactions import choose_sources, direct_sum, smooth_sum
from parspm.solver.kernels.matrix_product import matrix_sum
from parspm.solver.kernels.particles import clear
from parspm.solver.operators.checks import is_finite, not_finite
from parspm.solver.program import Routine

_OVERFLOW = "The population has grown past the range of numbers. Limit its growth, or shorten t_end."


class Observer:
    """An observer computes the observables of one `population`, which lists the groups of each species."""

    def __init__(self, routine: Routine, population: Sequence[Sequence[Group]] | None = None) -> None:
        self._routine, self._program = routine, routine.program
        self._population = population or [[group] for group in self._program.populations]
        self._observables = self._program.equation.observables
        self._integrated: set[str] = set()
        #: The fields that have been computed, each with the name of the group at which.
        self._known: set[tuple[str, str]] = set()

    def provide(self, expressions: Sequence[Expr], target: Group | None = None) -> None:
        """Compute what the expressions need, to be evaluated at the particles of `target`."""
        equation = self._program.equation
        needed = equation.needs(*expressions)
        while missing := [n for n, o in self._observables.items() if n in needed - self._integrated and not o.is_field]:
            self._integrate([n for n in missing if equation.needs(self._observables[n].formula).isdisjoint(missing)])
        if target is not None:
            self._provide_fields(equation.fields_in(*expressions), target)

    def provide_again(self, fields: Sequence[str], target: Group) -> None:
        """Compute fields at a target whose particles have moved, and all those that they use there."""
        self._known = {entry for entry in self._known if entry[1] != target.name}
        self._provide_fields(fields, target)

    def _provide_fields(self, fields: Sequence[str], target: Group) -> None:
        for name in fields:
            if (name, target.name) not in self._known:
                self._known.add((name, target.name))
                self._evaluate_field(name, target)

    def _integrate(self, names: list[str]) -> None:
        for species, groups in enumerate(self._population):
            own = {name: self._observables[name] for name in names if self._observables[name].species == species}
            for k, group in enumerate(groups):
                self.provide([observable.formula for observable in own.values()], group)
                loop = Loop("integrate", group.count)
                for name, observable in own.items():
                    weight = self._program.rate(observable.formula, group)
                    if weight.op != "constant":
                        weight = where(group.m > 0, weight, 0)
                        loop.checks.append(is_finite(weight))
                        loop.causes.append(not_finite(observable.key, weight, group))
                    loop.sums.append(Sum(name, weight, group.m, add=k > 0))
                self._routine.loop(loop)
        self._routine.require([not_finite(self._observables[n].key, symbol(n), remedy=_OVERFLOW) for n in names])
        self._integrated.update(names)

    def _evaluate_field(self, name: str, target: Group) -> None:
        """Fill the field's row at the target's present positions."""
        routine, program, observable = self._routine, self._program, self._observables[name]
        out, sources = program.field(name, target), self._population[observable.species]
        self._provide_inner_fields(name, target)
        feeling = next((i for i, group in enumerate(program.populations) if group.x is target.x), None)
        if observable.kind != "interactions":
            self._sum_hierarchy(name, target, out)
        elif feeling is not None and has_matrix(program, name, feeling):
            matrix = program.matrices[name, feeling] = program.register(f"matrix {name} {feeling}")
            with routine.block("if {}", matrix):
                routine.call(matrix_sum, "work", matrix, sources[0].m, sources[0].count, out, target.count)
            with routine.block("else"):
                self._sum_interaction(name, target, out)
        else:
            self._sum_interaction(name, target, out)
        key = observable.key
        routine.loop(Loop("check", target.count, checks=[is_finite(out)], causes=[not_finite(key, out, target)]))

    def _provide_inner_fields(self, name: str, target: Group) -> None:
        """Compute the fields that a field uses, at the target and at its sources."""
        equation, observable = self._program.equation, self._observables[name]
        if observable.kind == "interactions":
            self._provide_fields(equation.fields_in(observable.formula), target)
        for source in self._population[observable.species]:
            self._provide_fields(equation.source_fields(observable), source)

    def _sum_interaction(self, name: str, target: Group, out: Expr) -> None:
        """Add up the kernel over each group of sources. One routine serves all, so it reads copies of any fields."""
        routine, program, observable = self._routine, self._program, self._observables[name]
        equation, kernel, weight = program.equation, *_split_off_weight(program.equation, observable.formula)
        at_target = {field: program.row(f"target's {field}") for field in equation.fields_in(kernel)}
        at_source = {field: program.row(f"source's {field}") for field in equation.partner_fields_in(kernel)}
        program.source_rows.update(row.value for row in at_source.values())
        kernel = substitute(kernel, at_target | {of_partner(field): row for field, row in at_source.items()})
        formula, own, partner = _along_single_axes(kernel)
        pairs = program.pair_routine(name, formula)
        is_smooth = has_one_state_each(formula) and is_smooth_in(formula, STATE.own)
        method = smooth_sum if program.variant.fast_paths and is_smooth else direct_sum
        routine.loop(Loop("copy", target.count, {row.value: program.field(f, target) for f, row in at_target.items()}))
        routine.call(clear, out, target.count)
        for source in self._population[observable.species]:
            masses, stores = source.m, {row.value: program.field(field, source) for field, row in at_source.items()}
            if weight:
                masses = program.row("weights")
                stores[masses.value] = where(source.m > 0, program.at(weight, source) * source.m, 0)
            routine.loop(Loop("weigh", source.count, stores))
            routine.call(choose_sources, "work", source.states[partner], masses, source.count)
            routine.call(method, "work", pairs, target.states[own], target.count, out)

    def _sum_hierarchy(self, name: str, target: Group, out: Expr) -> None:
        routine, program, observable = self._routine, self._program, self._observables[name]
        weights, sign = program.row("weights"), constant(-1 if observable.kind == "larger" else 1)
        for k, source in enumerate(self._population[observable.species]):
            weighted = where(source.m > 0, program.rate(observable.formula, source) * source.m, 0)
            routine.loop(Loop("weigh", source.count, {weights.value: weighted}))
            if k == 0:
                routine.call(clear, out, target.count)
            ranked, targets = source.states[observable.axis], target.states[observable.axis]
            routine.call(ranked_sum, "work", sign, ranked, weights, source.count, targets, target.count, out)


def has_one_state_each(kernel: Expr) -> bool:
    """Tell whether a routine's kernel varies only with x and y, so that its sum can be interpolated in x."""
    return kernel.names.isdisjoint(STATE.both - {STATE.own, STATE.partner}) and not rows_in(kernel)


def _split_off_weight(equation: Equation, kernel: Expr) -> tuple[Expr, Expr | None]:
    """Take from a kernel the factors that have the partner's fields and nothing of the individual.

    They are returned as a weight for the partner's mass, in its own symbols. The rest can often be summed quickly.
    """
    if not (fields := equation.partner_fields_in(kernel)):
        return kernel, None
    kept, weights = [ONE], list[Expr]()
    for factor in factors(kernel):
        is_weight = equation.partner_fields_in(factor) and not (STATE.occurs_in(factor) or equation.fields_in(factor))
        (weights if is_weight else kept).append(factor)
    as_own = STATE.bind(partner=OWN) | {of_partner(field): symbol(field) for field in fields}
    return folded("*", kept), substitute(folded("*", weights), as_own) if weights else None


def _along_single_axes(formula: Expr) -> tuple[Expr, int, int]:
    """Rewrite a kernel of one state of each partner in x and y, and give both axes. Leave any other as it is."""
    own, partner = (
        [k for k, name in enumerate(names) if name in formula.names] or [0] for names in (STATE.owns, STATE.partners)
    )
    if len(own) > 1 or len(partner) > 1:
        return formula, 0, 0
    return substitute(formula, {STATE.owns[own[0]]: X, STATE.partners[partner[0]]: Y}), own[0], partner[0]
