"""Rewrite a model so that each of its compartments is an environment variable.

A compartment then works beside any discretisation, and gives the same answer as the variable that a user could have
written. Those whom it sends into a structured species become immigrants. Those whom it receives are counted by an
integral over the species that sends them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from parspm.discretisations.fluxes import NOWHERE, at_level, flux_symbol
from parspm.discretisations.inputs import domains_of
from parspm.equilibria.compartments import Compartment, Point
from parspm.equilibria.rewriting import substituted
from parspm.measures import Measure
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, apply, evaluate, folded, substitute, symbol, total, where
from parspm.model.states import OWN, PARTNER, STATE, of_partner
from parspm.model.terms import Birth, Environment, Immigration, Observable, Species, Threshold
from parspm.numerics.failure import Unsolved

#: Integrates a weight over a species' initial data, at some values of the parameters.
InitialIntegral = Callable[[Species, Expr, Mapping[str, float]], float]


def _initial_symbol(compartment: Compartment) -> str:
    return f"initial {compartment.name}"


class Lumping:
    """Holds the rewritten `equation`, whose species are those of the `written` one at the indices in `kept`."""

    def __init__(self, written: Equation, compartments: Sequence[Compartment]) -> None:
        self.written, self.compartments = written, compartments
        lumped = {one.species for one in compartments}
        self.kept = [species.index for species in written.species if species.index not in lumped]
        self._observables: dict[str, Observable] = {}
        #: The observables over compartments, as formulas in their numbers.
        self._sums: dict[str, Expr] = {}
        self._gains: dict[str, list[Expr]] = {one.name: [] for one in compartments}
        self._immigration: dict[int, list[Immigration]] = {index: [] for index in self.kept}
        self._integrals = dict.fromkeys(written.edge_fluxes, ZERO)
        self.equation = self._rewritten() if compartments else written

    def _of(self, index: int) -> list[Compartment]:
        return [one for one in self.compartments if one.species == index]

    def _rewritten(self) -> Equation:
        written = self.written
        for name, seen in written.observables.items():
            self._observe(name, seen)
        for compartment in self.compartments:
            self._send_from(compartment)
        for species in written.species:
            if species.index not in self.kept:
                for arrival in species.immigration:
                    self._gain(species.index, arrival.point, substitute(arrival.rate, self._sums))
        kept = tuple(self._structured(written.species[index]) for index in self.kept)
        environment = {name: substituted(variable, self._sums) for name, variable in written.environment.items()}
        for one in self.compartments:
            species = written.species[one.species]
            rate = total(self._gains[one.name]) - self._felt_by(one, species.mortality) * symbol(one.name)
            environment[one.name] = Environment(species.key, rate, symbol(_initial_symbol(one)))
        integrals = {name: substitute(formula, self._sums) for name, formula in written.integrals.items()}
        parameters = {**written.parameters, **dict.fromkeys(map(_initial_symbol, self.compartments), 0.0)}
        return Equation(parameters, kept, self._observables, environment, integrals | self._integrals)

    def _observe(self, name: str, seen: Observable) -> None:
        """Keep an observable over a structured species, or note the formula of one over compartments."""
        formula, own = substitute(seen.formula, self._sums), self._of(seen.species)
        theirs = self.written.partner_fields_in(formula)
        if not own:
            formula = substitute(formula, {of_partner(one): self._for_partner(symbol(one)) for one in theirs})
            self._observables[name] = replace(seen, species=self.kept.index(seen.species), formula=formula)
        elif seen.is_field:
            self._sums[name] = ZERO
            for one in own:
                fields = {of_partner(field): self._felt_by(one, symbol(field)) for field in theirs}
                self._sums[name] += substitute(formula, STATE.bind(None, one.point) | fields) * symbol(one.name)
        else:
            self._sums[name] = total(self._felt_by(one, formula) * symbol(one.name) for one in own)

    def _for_partner(self, formula: Expr) -> Expr:
        """Return a formula in the partner's states and fields, in place of the individual's."""
        formula = substitute(formula, self._sums)
        fields = {name: symbol(of_partner(name)) for name in self.written.fields_in(formula)}
        return substitute(formula, STATE.bind(PARTNER) | fields)

    def _felt_by(self, compartment: Compartment, formula: Expr) -> Expr:
        """Return a formula for a compartment's members. A field at their one state is an integral."""
        formula, fields = substitute(formula, self._sums), {}
        for name in self.written.fields_in(formula):
            seen = self._observables[name]
            if seen.kind == "interactions":
                as_own = {of_partner(one): symbol(one) for one in self.written.partner_fields_in(seen.formula)}
                weight = substitute(self._felt_by(compartment, seen.formula), STATE.bind(None, OWN) | as_own)
            else:
                theirs, own = OWN[seen.axis], compartment.point[seen.axis]
                weight = where(theirs > own if seen.kind == "larger" else theirs < own, seen.formula, 0)
            fields[name] = self._integral(f"{name} felt by {compartment.name}", seen.key, seen.species, weight)
        return substitute(compartment.at(formula), fields)

    def _integral(self, name: str, key: str, species: int, weight: Expr) -> Expr:
        self._observables[name] = Observable(key, "integrals", species, weight)
        return symbol(name)

    def _gain(self, index: int, point: Point, rate: Expr) -> None:
        self._gains[Compartment(index, point).name].append(rate)

    def _send_from(self, compartment: Compartment) -> None:
        """Add a compartment's offspring and transfers to other compartments, or to a species' immigrants."""
        for birth in self.written.species[compartment.species].births:
            rate = self._felt_by(compartment, birth.rate) * symbol(compartment.name)
            point = tuple(self._felt_by(compartment, part) for part in birth.point)
            if birth.into in self.kept:
                self._immigration[birth.into].append(Immigration(f"{birth.key} from {compartment.name}", rate, point))
            else:
                self._gain(birth.into, point, rate)

    def _structured(self, written: Species) -> Species:
        """Rewrite a species that is kept. A transfer into a compartment becomes a death."""
        species, index = substituted(written, self._sums), self.kept.index(written.index)
        for birth in species.births:
            if birth.into not in self.kept:
                name = f"{birth.key} from {index}"
                self._gain(birth.into, birth.point, self._integral(name, birth.key, index, birth.rate))
        staying = [one for one in species.transfers if one.birth.into in self.kept]
        return replace(
            species,
            index=index,
            death_rate=total([species.death_rate, *(one.rate for one in species.transfers if one not in staying)]),
            reproduction=tuple(self._renumbered(one) for one in species.reproduction if one.into in self.kept),
            transfers=tuple(replace(one, birth=self._renumbered(one.birth)) for one in staying),
            thresholds=tuple(self._threshold(one, index) for one in species.thresholds),
            immigration=(*species.immigration, *self._immigration[written.index]),
        )

    def _renumbered(self, birth: Birth) -> Birth:
        return replace(birth, into=self.kept.index(birth.into))

    def _threshold(self, threshold: Threshold, index: int) -> Threshold:
        """Rewrite a threshold. One into a compartment leads nowhere, and has a flux of its own that counts for it."""
        birth = threshold.birth
        if birth.into in self.kept:
            return replace(threshold, birth=self._renumbered(birth))
        flux = self._integral(flux_symbol(threshold.key, index), threshold.key, index, ZERO)
        point = tuple(at_level(threshold, part) for part in birth.point)
        self._gain(birth.into, point, at_level(threshold, birth.rate) * flux)
        if threshold.name:
            self._integrals[threshold.name] += flux
        return replace(threshold, birth=replace(birth, into=NOWHERE, rate=ZERO, place=point), name=threshold.key)

    def initial_numbers(self, values: Mapping[str, float], integral: InitialIntegral) -> dict[str, float]:
        """Return the parameters that the variables start from. A species' first compartment takes any that fit none."""
        found = {}
        for index in dict.fromkeys(one.species for one in self.compartments):
            species, (first, *others) = self.written.species[index], self._of(index)
            rest = ONE
            for one in others:
                weight = where(folded("and", (apply("==", *pair) for pair in zip(OWN, one.point, strict=False))), 1, 0)
                found[_initial_symbol(one)], rest = integral(species, weight, values), rest - weight
            found[_initial_symbol(first)] = integral(species, rest, values)
        return found

    def scalars(self, values: Mapping[str, float]) -> dict[str, float]:
        """Add the written model's integrals over compartments to the values of the rewritten one's symbols."""
        integrals = [name for name in self._sums if not self.written.observables[name].is_field]
        return {**values, **{name: float(evaluate(self._sums[name], values)) for name in integrals}}

    def measures(self, structured: Sequence[Measure], scalars: Mapping[str, float]) -> list[Measure]:
        """Return a measure for each species of the written model, from those of the kept ones and the variables."""
        found = dict(zip(self.kept, structured, strict=True))
        for species in self.written.species:
            if species.index not in found:
                own = [one for one in self._of(species.index) if scalars[one.name] > 0]
                rows = sorted([*(evaluate(part, scalars) for part in one.point), scalars[one.name]] for one in own)
                *positions, masses = np.array(rows, float).reshape(len(own), len(species.states) + 1).T.copy()
                axes = list(zip(positions, domains_of(species, scalars), strict=True))
                if any(((x < low) | (x > high)).any() for x, (low, high) in axes):
                    raise Unsolved(f"{species.key}: newcomers arrive outside the domain")
                found[species.index] = Measure.trusted(positions[0], masses, axes[0][1], True, others=tuple(axes[1:]))
        return [found[species.index] for species in self.written.species]
