"""The contracts of a scheme and of a reconstruction, and the choice of both that generated code depends on."""

import abc
from dataclasses import dataclass
from typing import TYPE_CHECKING

from parspm.model.equation import Equation

if TYPE_CHECKING:
    from parspm.solver.program import Routine
    from parspm.solver.settings import Settings


def spread_points(equation: Equation, settings: "Settings") -> int:
    """The particles that stand for immigrants' densities and for kernels that all parents share."""
    pooled = [birth for _, birth in equation.channels if birth.is_pooled]
    densities = [arrival for species in equation.species for arrival in species.immigration if arrival.spans]
    if equation.axes > 1:
        return sum(settings.points ** len(one.spans) for one in (*pooled, *densities))
    return len(pooled) * settings.pooled_points + len(densities) * settings.particles


class Scheme(abc.ABC):
    """One way of taking a step. `name` is the value of `solver.scheme`."""

    name: str
    order: int
    #: Whether a step adds one generation of offspring straight to the population, as the lattice path needs.
    suits_lattice = False
    #: Whether it keeps its order at jumps and edges. Then steps and first cells are cut where a rate jumps, first
    #: cells follow the mass, and samples read particles as cells.
    fits_features = False

    def objection(self, equation: Equation) -> str | None:
        """Why the scheme cannot solve this model, if it cannot."""
        if part := equation.beyond_the_paper:
            return f'"{self.name}" does not define a step for {part}. Use "strang".'
        return None

    def particle_bound(self, equation: Equation, settings: "Settings") -> tuple[int, int]:
        """A step turns n particles into at most factor·n + extra. This is for one generation of offspring."""
        arrivals = [arrival for species in equation.species for arrival in species.immigration]
        return 1 + equation.fan_out(settings.points), len(equation.births) + len(arrivals) + spread_points(
            equation, settings
        )

    @abc.abstractmethod
    def write_step(self, routine: "Routine") -> None:
        """Write the statements that take the populations and the environment from TIME to TIME + H."""


class Reconstruction(abc.ABC):
    """One way of replacing many particles by few. `name` is the value of `solver.reconstruct.method`."""

    name: str
    #: Whether it replaces every species' particles, whatever their number.
    is_unconditional = True
    #: Whether it keeps the number of particles in bounds at all.
    limits_count = True
    #: Whether its particles lie on one grid.
    is_on_grid = False
    #: Whether cohorts that have converged are merged between steps.
    merges_cohorts = False
    takes_several_states = True

    def shifts_particles(self, equation: Equation, index: int) -> bool:
        """Whether the species' particles keep shifting even once its profile has settled."""
        return False

    @abc.abstractmethod
    def write(self, routine: "Routine", index: int) -> None:
        """Write what ends a step for one species."""


@dataclass(frozen=True)
class Variant:
    """The settings that change the generated code."""

    scheme: Scheme
    reconstruction: Reconstruction
    fast_paths: bool

    def fixes_positions(self, equation: Equation, index: int) -> bool:
        """Whether the species' particles neither move, nor are added, nor are reconstructed."""
        is_inert = equation.stands_still(index) and not equation.species[index].diffuses
        return is_inert and not self.reconstruction.is_unconditional
