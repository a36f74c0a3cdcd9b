"""Bound the particles that one step can make. Compiled code checks no bounds, so room is reserved beforehand."""

import functools
from dataclasses import dataclass

from parspm.errors import SizeError
from parspm.model.equation import Equation
from parspm.solver.kernels.cohorts import MOST_BREAKS
from parspm.solver.settings import Settings

# Within a step, before any reconstruction, the count may pass the limit by this factor.
_HEADROOM = 4


@dataclass(frozen=True)
class ParticleBound:
    """A step turns n particles into at most factor·n + extra. `sources` are the keys that add them."""

    factor: int
    extra: int
    limit: int
    sources: tuple[str, ...]

    def checked_need(self, population: int, time: float) -> int:
        """Return the room that a step from this population needs, or raise if that passes the limit."""
        need = self.factor * population + self.extra
        if population > self.limit or self.factor * population > _HEADROOM * self.limit:
            count, cause = f"{population:,} particles", ""
            if population <= self.limit:
                count += f", which one step can make {need:,},"
            if self.sources and time:
                cause = f", through {' and '.join(self.sources)}"
            raise SizeError(
                f"{count} are past the limit solver.max_particles = {self.limit:,} at t = {time:.6g}{cause}. "
                "Reconstruct more often (solver.reconstruct), or raise the limit."
            )
        return need

    def room(self, capacity: int) -> int:
        """Return the largest population from which a step fits in `capacity` and is within the limit."""
        return min((capacity - self.extra) // self.factor, self.limit, _HEADROOM * self.limit // self.factor)


@functools.lru_cache(maxsize=64)
def particle_bound(equation: Equation, settings: Settings) -> ParticleBound:
    """Widen the scheme's bound for pulses and thresholds, and for a reconstruction's two particles in each cell."""
    factor, extra = settings.variant.scheme.particle_bound(equation, settings)
    for effect in equation.effects:
        factor = max(factor, 1 + sum(birth.fan(settings.points) for birth in effect.births if birth.spreads))
    extra += 2 * len(equation.events)
    sources = tuple([birth.key for _, birth in equation.channels] + [arrival.key for arrival in equation.immigration])
    return ParticleBound(factor, extra + 2 * (settings.cells + MOST_BREAKS) + 1, settings.max_particles, sources)
