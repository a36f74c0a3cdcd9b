"""Leave out the states that have no effect, if each species then has a single one.

A density over several states is costly and has many limits, which an age that is only recorded should not bring on.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from parspm.discretisations.inputs import domains_of
from parspm.equilibria.rewriting import substituted
from parspm.equilibria.sampling import Samples
from parspm.measures import Measure
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, substitute
from parspm.model.states import STATE, State, StateSpace, X, Y
from parspm.model.terms import Birth, Immigration, InitialDensity, InitialParticles, Species, expressions_in

_Placed = TypeVar("_Placed", Birth, Immigration, InitialDensity)
_ON_ONE_AXIS = dict.fromkeys(STATE.owns, X) | dict.fromkeys(STATE.partners, Y)


def _axes_in(formulas: object, names: Sequence[str] = STATE.owns) -> set[int]:
    return {axis for formula in expressions_in(formulas) for axis, name in enumerate(names) if name in formula.names}


def _felt_directly(equation: Equation, species: Species, samples: Samples) -> Iterator[int]:
    """Yield the axes that a rate, a result or a spread of newcomers has, and those along which anyone may leave."""
    index, initial = species.index, species.initial
    rates = (species.mortality, [b.rate for b in species.births], [(t.test, t.birth.rate) for t in species.thresholds])
    yield from _axes_in(rates)
    needed = equation.needs(*equation.formulas_of(index), *expressions_in((species.births, species.thresholds)))
    for name, seen in equation.observables.items():
        if seen.species == index:
            yield from _axes_in(seen.formula, STATE.partners if seen.kind == "interactions" else STATE.owns)
        if seen.kind == "interactions" and name in needed:
            yield from _axes_in(seen.formula)
        elif seen.kind in ("larger", "smaller") and (seen.species == index or name in needed):
            yield seen.axis
    for arriving in (*species.immigration, *(birth for _, birth in equation.channels if birth.into == index)):
        yield from arriving.spans
    if isinstance(initial, InitialDensity):
        yield from _axes_in(initial.density)
    for axis, state in enumerate(species.states):
        for outwards, end in zip((-1, 1), state.domain, strict=True):
            speed = outwards * substitute(state.growth, {STATE.owns[axis]: end})
            if not (end.op == "constant" and math.isinf(end.value)) and samples.may_be_positive(
                speed, frozenset(), index
            ):
                yield axis


def effective_axes(equation: Equation, samples: Samples) -> list[set[int]]:
    """Return for each species the axes of the states that have an effect, directly or through other states."""
    found = [set(_felt_directly(equation, species, samples)) for species in equation.species]
    for _ in range(equation.axes * len(found)):
        for own, species in zip(found, equation.species, strict=True):
            own |= _axes_in([(species.states[axis].growth, species.states[axis].diffusion) for axis in own])
        for source, birth in equation.channels:
            found[source] |= _axes_in(([birth.place[axis] for axis in found[birth.into]], birth.kernel))
    return found


class Projection:
    """Holds the `equation` in which each species has only its state along the one axis in `axes`, or none."""

    def __init__(self, written: Equation, axes: Sequence[int | None]) -> None:
        self._written, self._axes = written, axes
        #: The species and the axis of each state that is left out.
        self.dropped = [(s.index, k) for s in written.species for k in s.space.axes.values() if k != axes[s.index]]
        observables = {n: replace(substituted(seen, _ON_ONE_AXIS), axis=0) for n, seen in written.observables.items()}
        species = tuple(substituted(self._species(one), _ON_ONE_AXIS) for one in written.species)
        self.equation = replace(written, species=species, observables=observables)

    def _placed(self, record: _Placed, index: int) -> _Placed:
        axis = self._axes[index]
        return replace(record, place=(ZERO if axis is None else record.place[axis],))

    def _birth(self, birth: Birth) -> Birth:
        return self._placed(birth, birth.into)

    def _initial(self, species: Species) -> InitialDensity | InitialParticles:
        initial, axis = species.initial, self._axes[species.index]
        if isinstance(initial, InitialParticles):
            return InitialParticles(
                np.zeros(len(initial.masses)) if axis is None else initial.columns[axis], initial.masses
            )
        density: Expr = initial.density
        for other, (low, high) in initial.spans.items():
            if other != axis:
                density = density * (high - low)
        if axis not in initial.spans:
            return InitialParticles(self._placed(initial, species.index).point, (density,))
        return self._placed(replace(initial, density=density), species.index)

    def _species(self, species: Species) -> Species:
        axis = self._axes[species.index]
        state = State(STATE.own, "", species.key, (ZERO, ONE)) if axis is None else species.states[axis]
        return replace(
            species,
            space=StateSpace((state,)),
            reproduction=tuple(map(self._birth, species.reproduction)),
            transfers=tuple(replace(one, birth=self._birth(one.birth)) for one in species.transfers),
            thresholds=tuple(replace(one, birth=self._birth(one.birth)) for one in species.thresholds),
            immigration=tuple(self._placed(one, species.index) for one in species.immigration),
            initial=self._initial(species),
        )

    def measures(self, projected: Sequence[Measure], values: Mapping[str, float]) -> list[Measure]:
        """Return measures over all the written states. Along those that are left out, everyone is put nearest to 0."""
        found = []
        for species, axis, measure in zip(self._written.species, self._axes, projected, strict=True):
            axes = [(np.full(len(measure), np.clip(0.0, *ends)), ends) for ends in domains_of(species, values)]
            if axis is not None:
                axes[axis] = measure.positions, measure.domain
            (x, domain), *others = axes
            found.append(Measure.trusted(x, measure.masses, domain, measure.atomic, measure.atoms, tuple(others)))
        return found


def projection_of(equation: Equation, samples: Samples) -> Projection | None:
    """Return the model in one state, or None if it has only one anyway, or some species needs several."""
    axes = effective_axes(equation, samples) if equation.axes > 1 else []
    if not axes or any(len(own) > 1 for own in axes):
        return None
    return Projection(equation, [min(own, default=None) for own in axes])
