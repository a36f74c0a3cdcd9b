"""Write the model of a rare mutant, which has its own value of one parameter, among residents that are at rest.

The mutant takes the place of the evolving group. It feels the residents through their integrals and variables, which
are constants here. Newcomers that others send to the group, as in an infection, are split in proportion: a rate that
vanishes without the group is a linear function of the group times a factor, and the mutant's part has the same factor.
"""

from dataclasses import replace

from parspm.equilibria.formulation import Formulation
from parspm.equilibria.presence import Presence
from parspm.equilibria.reach import Method
from parspm.equilibria.rewriting import substituted
from parspm.equilibria.sampling import Group
from parspm.errors import InputError
from parspm.model.derivatives import derivative
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, apply, substitute, symbol, total, where
from parspm.model.terms import Birth, Environment, Species, expressions_in

_INSTEAD = "Make the trait the state x of a model, or give the mutant a species of its own and use `follow`."


def resident_symbol(name: str) -> str:
    """Name the residents' value of the trait, or of an integral or variable that mutants have too."""
    return f"resident {name}"


def _own_rates(equation: Equation, member: int | str) -> list[Expr]:
    if isinstance(member, str):
        return [equation.environment[member].rate]
    species = equation.species[member]
    return expressions_in((species.speeds, species.mortality, species.births, species.thresholds, species.immigration))


def _candidates(presence: Presence) -> list[Group]:
    """List each group together with the others that must be absent for it to be."""
    found = []
    for group in presence.groups:
        absent = frozenset(presence.groups)
        for other in reversed(presence.groups):
            if other != group and presence.can_lack(absent - {other}):
                absent -= {other}
        found.append(frozenset().union(*absent))
    return found


def evolving_group(formulation: Formulation, trait: str) -> Group:
    """Return the written model's smallest group that has the trait. Raises InputError unless it has a fitness."""
    equation = formulation.lumping.written
    if formulation.written.is_linear:
        raise InputError(f"a linear model has no resident for a mutant to invade. Follow its growth_rate over {trait}.")
    if formulation.method is not Method.RENEWAL or any(seen.is_field for seen in equation.observables.values()):
        raise InputError(f"a mutant's fitness needs fixed birth states, and no hierarchy or interaction. {_INSTEAD}")
    presence, found = Presence(equation, formulation.ranges(equation)), list[Group]()
    for group in _candidates(presence):
        zeros = presence.samples.zero_symbols(group)
        is_own = all(  # the trait acts on other species only through this group
            presence.samples.vanishes(derivative(rate, trait), zeros, index)
            for index in set(range(len(equation.species))) - group
            for rate in _own_rates(equation, index)
        )
        mutant = _Mutation(equation, presence, group, trait)
        if is_own and mutant.is_felt:
            found.append(group)
    found = [group for group in found if any(isinstance(member, int) for member in group)] or found
    smallest = {group for group in found if not any(other < group for other in found)}
    if len(smallest) != 1:
        raise InputError(f"{trait} must belong to one population that renews itself without immigrants. {_INSTEAD}")
    return smallest.pop()


def mutant_equation(formulation: Formulation, group: Group, trait: str) -> Equation:
    """Return the mutant's model. Raises InputError if its part of some rate is not defined."""
    equation = formulation.lumping.written
    return _Mutation(equation, Presence(equation, formulation.ranges(equation)), group, trait).equation()


class _Mutation:
    """Rewrites formulas. The symbols that vanish with the group keep their names for the mutant."""

    def __init__(self, equation: Equation, presence: Presence, group: Group, trait: str) -> None:
        self._equation, self._samples, self._group, self._trait = equation, presence.samples, group, trait
        self._zeros = self._samples.zero_symbols(group)
        #: What a mutant feels, and what a resident does.
        self._as_mutant = {name: symbol(resident_symbol(name)) for name in self._zeros}
        self._as_resident = self._as_mutant | {trait: symbol(resident_symbol(trait))}

    @property
    def is_felt(self) -> bool:
        """Whether the trait is in the group's own rates, or in those at which others send newcomers to it."""
        equation = self._equation
        rates = [rate for member in self._group for rate in _own_rates(equation, member)]
        sent = [birth.rate for source, birth in equation.channels if source not in self._group and self._joins(birth)]
        return self._trait in equation.needs(*rates, *sent)

    def _joins(self, birth: Birth) -> bool:
        return birth.into in self._group

    def _vanishes(self, formula: Expr) -> bool:
        return self._samples.vanishes(formula, self._zeros)

    def _part(self, formula: Expr, key: str) -> Expr:
        """Return the mutant's part of a formula that vanishes without the group."""
        if formula.op == "symbol" or formula.names.isdisjoint(self._zeros):
            return formula
        op, args, vanishing = formula.op, formula.args, [self._vanishes(arg) for arg in formula.args]
        if op == "named":
            return self._part(args[0], key)
        if op in ("+", "-", "negative") and all(vanishing):
            return apply(op, *(self._part(arg, key) for arg in args))
        if op == "where" and all(vanishing[1:]):
            return where(substitute(args[0], self._as_mutant), *(self._part(arg, key) for arg in args[1:]))
        if (op == "*" and sum(vanishing) == 1) or (op == "/" and vanishing == [True, False]):
            parts = zip(args, vanishing, strict=True)
            return apply(
                op, *(self._part(a, key) if is_zero else substitute(a, self._as_mutant) for a, is_zero in parts)
            )
        # A nonlinear function, such as 1 - exp(-a*P), is shared out as its one argument is.
        arguments = self._arguments(formula)
        if len(arguments) > 1:
            arguments = set(map(symbol, formula.names & self._zeros))
        if len(arguments) != 1:
            raise InputError(f"{key}: a mutant's part of this rate is not defined, since it is not linear. {_INSTEAD}")
        return substitute(formula / (inner := arguments.pop()), self._as_resident) * self._part(inner, key)

    def _arguments(self, formula: Expr) -> set[Expr]:
        """Return the largest parts of a formula that vanish with the group, other than the whole."""
        parts = [arg for arg in formula.args if not arg.names.isdisjoint(self._zeros)]
        return set().union(*({part} if self._vanishes(part) else self._arguments(part) for part in parts))

    def _mutants(self, species: Species) -> Species:
        arrivals = (
            replace(substituted(one, self._as_mutant), rate=self._part(one.rate, one.key))
            for one in species.immigration
        )
        return replace(substituted(species, self._as_mutant), immigration=tuple(arrivals))

    def _sent(self, birth: Birth) -> Birth:
        """Return a resident's birth, which counts only mutants if it leads into the group."""
        found = substituted(birth, self._as_resident)
        return replace(found, rate=self._part(birth.rate, birth.key)) if self._joins(birth) else found

    def _residents(self, species: Species) -> Species:
        """Rewrite a species outside the group. A transfer into that is a death, and a birth of mutants."""
        joining = [one for one in species.transfers if self._joins(one.birth)]
        others = tuple(one for one in species.transfers if one not in joining)
        death_rate = total([species.death_rate, *(one.rate for one in joining)])
        found = substituted(replace(species, death_rate=death_rate, transfers=others), self._as_resident)
        births = [*species.reproduction, *(one.arrival for one in joining)]
        pairs = zip(found.thresholds, species.thresholds, strict=True)
        thresholds = tuple(replace(new, birth=self._sent(old.birth)) for new, old in pairs)
        return replace(found, reproduction=tuple(map(self._sent, births)), thresholds=thresholds)

    def equation(self) -> Equation:
        equation = self._equation
        constants = [resident_symbol(name) for name in (self._trait, *sorted(self._zeros))]
        environment = dict.fromkeys(constants, Environment("model", ZERO, ZERO))
        for name, variable in equation.environment.items():
            environment[name] = replace(
                variable, rate=self._part(variable.rate, variable.key) if name in self._group else ZERO
            )
        observables = {}
        for name, seen in equation.observables.items():
            if seen.species in self._group:
                observables[name] = substituted(seen, self._as_mutant)
            elif name in self._zeros:
                observables[name] = replace(seen, formula=self._part(seen.formula, seen.key))
            else:
                observables[name] = substituted(seen, self._as_resident)
        species = [self._mutants(s) if s.index in self._group else self._residents(s) for s in equation.species]
        return Equation(equation.parameters, tuple(species), observables, environment, {})
