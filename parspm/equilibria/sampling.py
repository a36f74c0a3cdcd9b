"""Learn what a model's formulas can do, by trying them at random values over many orders of magnitude."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate, substitute
from parspm.model.intervals import bounds_of
from parspm.model.states import STATE, X, of_partner

#: A species' index, or an environment variable's name.
Member = int | str
Group = frozenset[Member]  # any set of members; `presence` finds those that can be absent
# Formulas are tried at so many samples, which range up to so many powers of ten from the initial values.
_SAMPLES, _DECADES = 48, 15
# A formula may be undefined at some samples, but vanishes only if this share of them says so.
_LEAST_DEFINED = 0.25


class Samples:
    """Random `values` of the environment and the observables. Each variable keeps the sign that it starts with."""

    def __init__(self, equation: Equation, parameters: Mapping[str, Any], count: int = _SAMPLES) -> None:
        """The followed parameter is given as the two ends of its range."""
        self._equation, random = equation, np.random.default_rng(0)
        self.values = {
            name: random.uniform(value[0], value[1], count) if isinstance(value, tuple) else value
            for name, value in parameters.items()
        }
        starts = {name: np.mean(evaluate(v.initial, self.values)) for name, v in equation.environment.items()}
        #: Each variable's initial value, or 1 if that is zero.
        self.starts = {name: float(start) or 1.0 for name, start in starts.items()}
        self._ranges, decades = {}, np.linspace(1, _DECADES, count)
        together = random.uniform(-1, 1, count) * decades  # without these, a sum of many terms would never be small
        for name in (*equation.environment, *equation.observables):
            start, own = self.starts.get(name, 1.0), random.uniform(-1, 1, count)
            self.values[name] = start * 10 ** np.where(np.arange(count) % 3, own * decades, together + own)
            self._ranges[name] = tuple(sorted(start * 10.0**extreme for extreme in (-_DECADES, _DECADES)))
        self.values |= {of_partner(name): self.values[name] for name in equation.observables} | {"t": 0.0}
        self.zero_symbols = functools.cache(self._zero_symbols)
        self._vanishing = functools.cache(self._is_zero)

    def _zero_symbols(self, absent: Group) -> frozenset[str]:
        """Name the variables and observables that are zero without these members, such as a flux of new infections."""
        zeros = frozenset(name for name in absent if isinstance(name, str))
        for name, seen in self._equation.observables.items():
            owner = None if seen.kind == "interactions" else seen.species
            is_weightless = not seen.formula.names.isdisjoint(zeros) and self.vanishes(seen.formula, zeros, owner)
            if seen.species in absent or is_weightless:
                zeros |= {name, of_partner(name)}
        return zeros

    def vanishes(self, formula: Expr, zeros: frozenset[str], species: int | None = None) -> bool:
        """Say whether a formula is zero throughout a species' domain while these symbols are zero."""
        return self._vanishing(formula, zeros & formula.names, species)

    def _is_zero(self, formula: Expr, zeros: frozenset[str], species: int | None) -> bool:
        """Compute `vanishes`. A zero factor decides even if another is undefined, as in S*I/N with nobody there."""
        while formula.op in ("named", "negative"):
            formula = formula.args[0]
        if formula.op == "symbol":
            return formula.value in zeros or not np.any(self.values.get(formula.value, 1.0))
        factors = {"*": formula.args, "/": formula.args[:1]}.get(formula.op, ())
        if any(self.vanishes(factor, zeros, species) for factor in factors):
            return True
        if formula.op in ("+", "-") and all(self.vanishes(term, zeros, species) for term in terms_of(formula)):
            return True
        bounds = self._bounds(formula, self.values | dict.fromkeys(zeros, 0.0), species)
        return bool(np.mean(bounds == 0) > _LEAST_DEFINED and not np.any(np.abs(bounds) > 0))

    def _bounds(self, formula: Expr, values: Mapping[str, Any], species: int | None) -> Floats:
        """Bound a formula at each sample, by interval arithmetic over a species' domain or else over all states."""
        states = () if species is None else self._equation.species[species].states
        ends = [evaluate(end, values) for state in states if state.name for end in state.domain] or [-np.inf, np.inf]
        low, high = np.nan_to_num([extreme(np.broadcast_arrays(*ends), axis=0) for extreme in (np.min, np.max)])
        # Bounds take each use of a symbol by itself, so one symbol over the widest range stands for all states.
        formula = substitute(formula, dict.fromkeys(STATE.both, X))
        return np.array(np.broadcast_arrays(*bounds_of(formula, values, STATE.own, low, high)))

    def may_be_positive(self, formula: Expr, zeros: frozenset[str], species: int | None = None) -> bool:
        """Say whether a formula may be positive anywhere in the range of the samples. If in doubt, it may."""
        return not np.all(self._bounds(formula, self.values | self._ranges | dict.fromkeys(zeros, 0.0), species) <= 0)

    def can_multiply(self, species: int, zeros: frozenset[str] = frozenset()) -> bool:
        """Say whether a species' mortality, which includes the births of exact copies, may be negative."""
        return self.may_be_positive(-self._equation.species[species].mortality, zeros, species)


def terms_of(formula: Expr) -> list[Expr]:
    """List the terms of a sum or difference, without their signs. A long sum is deep, so this does not recurse."""
    terms, waiting = [], [formula]
    while waiting:
        node = waiting.pop()
        if node.op in ("+", "-"):
            waiting += node.args
        else:
            terms.append(node)
    return terms
