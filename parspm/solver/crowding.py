"""How many particles one step can make. Compiled code checks no bounds, so room is reserved beforehand."""

import functools
from dataclasses import dataclass

from parspm.errors import SizeError
from parspm.model.equation import Equation
from parspm.solver.settings import Settings

# Within a step, before any reconstruction, the count may pass the limit by this factor.
_HEADROOM = 4


@dataclass(frozen=True)
class Growth:
    """A step turns n particles into at most factor·n + extra. `sources` are the keys that add them."""

    factor: int
    extra: int
    limit: int
    sources: tuple[str, ...]

    def checked_need(self, population: int, time: float) -> int:
        need = self.factor * population + self.extra
        if population > self.limit or self.factor * population > _HEADROOM * self.limit:
            count = f"{population:,} particles" + f", which one step can make {need:,}," * (population <= self.limit)
            cause = f", through {' and '.join(self.sources)}" * bool(self.sources and time)
            raise SizeError(
                f"{count} are past the limit solver.max_particles = {self.limit:,} at t = {time:.6g}{cause}. "
                "Reconstruct more often (solver.reconstruct), or raise the limit."
            )
        return need

    def room(self, capacity: int) -> int:
        """The largest population from which a step fits in `capacity` and is within the limit."""
        return min((capacity - self.extra) // self.factor, self.limit, _HEADROOM * self.limit // self.factor)


def fan_out(equation: Equation) -> int:
    """The most particles that one parent makes at a time."""
    return max(sum(birth.points for birth in species.births if birth.spreads) for species in equation.species)


@functools.lru_cache(maxsize=64)
def worst_growth(equation: Equation, settings: Settings) -> Growth:
    births = [birth for species in equation.species for birth in species.births]
    arrivals = [arrival for species in equation.species for arrival in species.immigration]
    fan = fan_out(equation)
    factor, extra = 1 + fan, len(births) + sum(settings.particles if arrival.support else 1 for arrival in arrivals)
    if settings.variant.scheme == "strang":  # the first half's offspring have offspring too
        extra *= 1 + fan
        if settings.variant.method != "none" and all(birth.kernel or not birth.spreads for birth in births):
            extra += 2 * settings.cells * len(equation.species) * fan
        else:
            factor += fan * fan
    sources = tuple([birth.key for birth in births] + [arrival.key for arrival in arrivals])
    return Growth(factor, extra + 2 * settings.cells + 1, settings.max_particles, sources)
