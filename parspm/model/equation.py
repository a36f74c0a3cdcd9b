"""The checked model is ∂ₜμ + ∂ₓ(b μ) − ∂ₓₓ(D μ) + c μ = ∫ η(y) dμ(y) for each species. Much follows from its form.

Here b is growth, D diffusion, c mortality and η(y) a parent's offspring; `terms` defines observables and other records.
An `index` is a species' place in `Equation.species`. A channel is any kind of birth or transfer. An atom, or cohort, is
a true point mass, while other particles sample a density. "The paper" is the one of docs/paper.md.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

from parspm.model.expression import ZERO, Expr
from parspm.model.states import STATE, is_unbounded, of_partner
from parspm.model.structure import is_proportional
from parspm.model.terms import (
    Birth,
    Effect,
    Environment,
    Immigration,
    InitialDensity,
    InitialParticles,
    Observable,
    Pulse,
    Species,
    digest_of,
    expressions_in,
)


@dataclass(frozen=True, eq=False)
class Equation:
    """An equation holds a model's species, and all that couples them.

    Each of the `observables` depends only on earlier ones. `integrals` are the reported sums of observables.
    """

    parameters: Mapping[str, float]
    species: tuple[Species, ...]
    observables: Mapping[str, Observable]
    environment: Mapping[str, Environment]
    integrals: Mapping[str, Expr]
    pulses: tuple[Pulse, ...] = ()

    # Equal equations share compiled code and caches, whatever their parameters' values.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equation) and self._signature == other._signature

    def __hash__(self) -> int:
        return hash(self._signature)

    @functools.cached_property
    def _signature(self) -> str:
        return repr((self.digest, sorted(self.parameters), *map(list, (self.integrals, self.environment))))

    @functools.cached_property
    def axes(self) -> int:
        return len(self.species[0].states) if self.species else 1

    @property
    def axis_names(self) -> list[str]:
        """Name each axis. Where species have different states along it, their names are joined."""
        along = ([species.states[axis].name for species in self.species] for axis in range(self.axes))
        return ["_or_".join(dict.fromkeys(filter(None, names))) for names in along]

    @functools.cached_property
    def births(self) -> list[Birth]:
        """List every species' `Species.births`: the true births at a rate, and the arrivals of transfers at a rate."""
        return [birth for species in self.species for birth in species.births]

    @functools.cached_property
    def immigration(self) -> list[Immigration]:
        return [arrival for species in self.species for arrival in species.immigration]

    @functools.cached_property
    def effects(self) -> list[Effect]:
        return [effect for pulse in self.pulses for effect in pulse.effects]

    @functools.cached_property
    def events(self) -> list[tuple[int, Birth]]:
        """List the transfers at thresholds and the true births at pulses, each with its parents' species."""
        found = [(species.index, one.birth) for species in self.species for one in species.thresholds]
        return found + [(effect.species, birth) for effect in self.effects for birth in effect.births]

    @functools.cached_property
    def channels(self) -> list[tuple[int, Birth]]:
        """List the `births` and then the `events`, each with the index of its parents' species."""
        return [(species.index, birth) for species in self.species for birth in species.births] + self.events

    def is_transfer(self, birth: Birth) -> bool:
        """Tell whether one of the `channels` is the arrival of a transfer, at a rate or at a threshold."""
        return birth in self._transferred

    @functools.cached_property
    def _transferred(self) -> set[Birth]:
        at_a_rate = {transfer.arrival for species in self.species for transfer in species.transfers}
        return at_a_rate | {threshold.birth for species in self.species for threshold in species.thresholds}

    def is_switch(self, birth: Birth) -> bool:
        """Tell whether one of the `channels` is a switch: a transfer into another species that changes no state."""
        return birth.keeps_state and self.is_transfer(birth)

    @functools.cached_property
    def edge_fluxes(self) -> list[str]:
        """Name the result columns that hold the flux through a threshold or an end of the domain."""
        names = [name for s in self.species for name in (*(one.name for one in s.thresholds), s.outflow) if name]
        return list(dict.fromkeys(names))

    @functools.cached_property
    def term_requiring_strang(self) -> str:
        """Name the first term for which the paper's schemes define no step, or return "" if there is none."""
        parts = {
            "several states": self.axes > 1,
            "transfers": any(self.is_transfer(birth) for _, birth in self.channels),
            "pulses": self.pulses,
            "diffusion": any(species.diffuses for species in self.species),
            "a named outflow": self.edge_fluxes,
        }
        return next((name for name, is_there in parts.items() if is_there), "")

    def births_into(self, index: int) -> list[Birth]:
        return [birth for birth in self.births if birth.into == index]

    def switches_from(self, index: int) -> list[int]:
        """List the species, and then all that its members can reach by transfers that keep their state."""
        found = [index]
        for source in found:
            targets = [birth.into for birth in self.species[source].births if self.is_switch(birth)]
            found += [into for into in dict.fromkeys(targets) if into not in found]
        return found

    def keeps_trajectory(self, source: int, birth: Birth) -> bool:
        """Tell whether those who take this transfer go on along the same characteristic as those who do not."""
        paths = (digest_of([(s.domain, s.growth) for s in self.species[k].states]) for k in (source, birth.into))
        return self.is_switch(birth) and len(set(paths)) == 1 and (source, birth) not in self.events

    def multiplies(self, index: int, descendants: tuple[int, ...] = ()) -> bool:
        """Tell whether one step adds many particles to the species, and not just one for each birth state."""
        species, seen = self.species[index], (*descendants, index)
        if any(arrival.spans for arrival in species.immigration) or (species.diffuses and not self.has_grid(index)):
            return True
        for source, birth in self.channels:
            if birth.into != index or not birth.spreads:
                continue
            is_replacement = not birth.spans and any(birth is one.birth for one in self.species[source].thresholds)
            if not (is_replacement or self.keeps_trajectory(source, birth)):
                return True
            if source not in seen and self.multiplies(source, seen):
                return True
        return False

    def fan_out(self, points: int) -> int:
        """Return the most particles that one parent makes in a step, with `points` for a continuous kernel."""
        return max(
            sum(b.fan(points) for b in species.births if b.spreads and not (b.is_pooled or self.is_switch(b)))
            for species in self.species
        )

    def arrival_states(self, index: int, axis: int = 0) -> list[Expr | None]:
        """List the state at which each kind of newcomer joins the species, or None where they are spread out."""
        places = [birth.place for _, birth in self.channels if birth.into == index]
        places += [arrival.place for arrival in self.species[index].immigration]
        places += [effect.place for effect in self.effects if effect.species == index and effect.displaces]
        return [part if isinstance(part := place[axis], Expr) else None for place in places]

    def has_one_birth_state(self, index: int) -> bool:
        """Tell whether all newborns and immigrants start at one fixed state, and none switches species."""
        places = [one.place for one in (*self.births_into(index), *self.species[index].immigration)]
        is_single = len(set(map(digest_of, places))) == 1 and len(self.switches_from(index)) == 1
        return is_single and not self.multiplies(index)

    def is_closed(self, index: int) -> bool:
        """Tell whether nobody joins the species at a rate."""
        return not self.births_into(index) and not self.species[index].immigration

    def gains_particles(self, index: int) -> bool:
        """Tell whether the species' particles can become more. A reset to a point at a threshold adds none."""
        resets = [one.birth for one in self.species[index].thresholds if not one.birth.spans]
        arrivals = [birth for _, birth in self.events if birth.into == index]
        return not self.is_closed(index) or any(all(birth is not own for own in resets) for birth in arrivals)

    def stands_still(self, index: int) -> bool:
        """Tell whether the species has the same particles at the same states throughout a run."""
        species = self.species[index]
        is_displaced = any(effect.displaces for effect in self.effects if effect.species == index)
        return not (species.moves or is_displaced or species.thresholds or self.gains_particles(index))

    def has_grid(self, index: int) -> bool:
        """Tell whether the species diffuses by finite volumes on fixed cells, and not by splitting particles."""
        species = self.species[index]
        if not (species.diffuses and self.stands_still(index) and isinstance(species.initial, InitialDensity)):
            return False
        diffusing = [(axis, state) for axis, state in enumerate(species.states) if state.diffusion is not ZERO]
        return all(axis in species.initial.spans and not is_unbounded(state.domain) for axis, state in diffusing)

    def is_atomic(self, index: int, descendants: tuple[int, ...] = ()) -> bool:
        """Tell whether the species stays a set of atoms. The recursion assumes that its `descendants` do."""
        species, seen = self.species[index], (*descendants, index)
        if species.diffuses or (isinstance(species.initial, InitialDensity) and species.initial.density is not ZERO):
            return False

        def is_fixed(place: object) -> bool:
            return all(part.names <= {*self.parameters, *STATE.owns} for part in expressions_in(place))

        if any(species.moves or one.spans or not is_fixed(one.place) for one in species.immigration):
            return False
        for source, birth in self.channels:
            if birth.into != index:
                continue
            is_sudden = (source, birth) in self.events or self.keeps_trajectory(source, birth)
            if self.axes == 1 and not birth.spans and is_fixed(birth.place) and not self.fields_in(species.growth):
                # If growth and the offspring's state are proportional to x, a cohort's offspring all have one state.
                grows_alike = species.growth is self.species[source].growth
                is_sudden |= grows_alike and is_proportional(species.growth) and is_proportional(birth.point[0])
            # Those who arrive all the time form a density, unless they and the states that they come from stand still.
            is_still = not (species.moves or (birth.spreads and self.species[source].moves)) and is_fixed(birth.place)
            if birth.spans or not (is_sudden or is_still):
                return False
            follows_parents = birth.spreads or (self.is_transfer(birth) and not is_still)
            if follows_parents and source not in seen and not self.is_atomic(source, seen):
                return False
        return True

    def has_cohorts(self, index: int) -> bool:
        """Tell whether the species may hold atoms among samples of a density."""
        return self._may_hold_atoms(index, ()) and not self.is_atomic(index)

    def _may_hold_atoms(self, index: int, descendants: tuple[int, ...]) -> bool:
        species, seen = self.species[index], (*descendants, index)
        if species.diffuses:
            return False
        if isinstance(species.initial, InitialParticles) and len(species.initial.masses) > 0:
            return True
        for source, birth in self.channels:
            is_sudden = (source, birth) in self.events or self.keeps_trajectory(source, birth)
            if birth.into == index and is_sudden and not birth.spans:
                is_spawned = not (self.is_transfer(birth) or birth.spreads)
                if is_spawned or (source not in seen and self._may_hold_atoms(source, seen)):
                    return True
        return False

    def fields_in(self, *expressions: Expr) -> list[str]:
        """Name the interactions and hierarchies that the expressions use directly."""
        return [n for n, seen in self.observables.items() if seen.is_field and any(n in e.names for e in expressions)]

    def partner_fields_in(self, kernel: Expr) -> list[str]:
        """Name the interactions and hierarchies of which a kernel uses the partner's values."""
        return [name for name in self.observables if of_partner(name) in kernel.names]

    def source_fields(self, seen: Observable) -> list[str]:
        """Name the fields that an observable uses at those over whom it sums."""
        return self.partner_fields_in(seen.formula) if seen.kind == "interactions" else self.fields_in(seen.formula)

    def needs(self, *expressions: Expr) -> set[str]:
        """Return all symbols that the expressions depend on, directly or through observables."""
        names = set().union(*(expr.names for expr in expressions))
        for name in reversed(list(self.observables)):
            if name in names or of_partner(name) in names:
                names |= {name} | (self.observables[name].formula.names - STATE.both)
        return names

    @functools.cached_property
    def _rates(self) -> list[Expr]:
        parts = [
            ([(one.growth, one.diffusion) for one in s.states], s.mortality, s.births, s.immigration, s.thresholds)
            for s in self.species
        ]
        sudden = [(pulse.effects, pulse.environment) for pulse in self.pulses]
        return expressions_in((parts, [e.rate for e in self.environment.values()], sudden))

    @functools.cached_property
    def drivers(self) -> set[str]:
        """Return the symbols that the dynamics depend on."""
        return self.needs(*self._rates)

    @functools.cached_property
    def dynamics(self) -> list[Expr]:
        """List every formula that the dynamics depend on."""
        return [*self._rates, *(o.formula for name, o in self.observables.items() if name in self.drivers)]

    @functools.cached_property
    def is_forced(self) -> bool:
        """Tell whether the dynamics depend explicitly on the time."""
        return "t" in self.drivers or bool(self.pulses)

    def formulas_of(self, index: int) -> list[Expr]:
        """List the formulas that are evaluated at the species' particles, reported integrals included."""
        species, kin = self.species[index], [self.species[k] for k in self.switches_from(index)]
        rates = [(s.mortality, [(b.rate, () if b.spans else b.place) for b in s.births]) for s in kin]
        sudden = [(one.test, one.birth.rate) for one in species.thresholds]
        effects = [effect for effect in self.effects if effect.species == index]
        pulsed = [(e.survival, e.copies, e.place, [b.rate for b in e.births]) for e in effects]
        weights = [o.formula for o in self.observables.values() if o.species == index and o.kind != "interactions"]
        diffusion = [state.diffusion for state in species.states if state.diffusion is not ZERO]
        return [*species.speeds, *expressions_in((rates, sudden, pulsed)), *diffusion, *weights]

    @property
    def is_linear(self) -> bool:
        coupled = not self.drivers.isdisjoint([*self.observables, *self.environment])
        return not coupled and not self.immigration

    @functools.cached_property
    def digest(self) -> str:
        """Hash the mathematics, but not the parameters' values. The hash is valid only within one process."""
        mappings = [sorted(m.items()) for m in (self.observables, self.environment, self.integrals)]
        return digest_of((self.species, mappings, self.pulses))
