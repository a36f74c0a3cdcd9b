"""These are the contracts of a scheme, which takes a step, and of a reconstruction, which limits the particles."""

import abc
from dataclasses import dataclass

from parspm.model.equation import Equation
from parspm.solver.program import Routine
from parspm.solver.traits import ReconstructionTraits, SchemeTraits, VariantTraits


@dataclass(frozen=True)
class ParticleCounts:
    """These are the settings that decide how many particles a step makes."""

    variant: "Variant"
    particles: int  # along each state of an initial density
    cells: int  # of the reconstruction
    points: int  # that stand for a continuous kernel

    @property
    def pooled_points(self) -> int:
        """Count the points for a kernel that all parents share. It is spread only once, so it can have many."""
        return max(4 * self.particles, self.points)


def spread_points(equation: Equation, settings: ParticleCounts) -> int:
    """Count the particles that stand for immigrants' densities and for kernels that all parents share."""
    pooled = [birth for _, birth in equation.channels if birth.is_pooled]
    densities = [arrival for arrival in equation.immigration if arrival.spans]
    if equation.axes > 1:
        return sum(settings.points ** len(one.spans) for one in (*pooled, *densities))
    return len(pooled) * settings.pooled_points + len(densities) * settings.particles


class Scheme(SchemeTraits, abc.ABC):
    """A scheme is one way of taking a step. `name` is the value of `solver.scheme`."""

    name: str
    order: int

    def objection(self, equation: Equation) -> str | None:
        """Say why the scheme cannot solve this model, or return None if it can."""
        if part := equation.term_requiring_strang:
            return f'"{self.name}" does not define a step for {part}. Use "strang".'
        return None

    def particle_bound(self, equation: Equation, settings: ParticleCounts) -> tuple[int, int]:
        """Return (a, b) such that a step turns n particles into at most a·n + b. This default has one generation."""
        extra = len(equation.births) + len(equation.immigration) + spread_points(equation, settings)
        return 1 + equation.fan_out(settings.points), extra

    @abc.abstractmethod
    def write_step(self, routine: Routine) -> None:
        """Write the statements that take the populations and the environment from TIME to TIME + H."""


class Reconstruction(ReconstructionTraits, abc.ABC):
    """A reconstruction replaces many particles by few. `name` is the value of `solver.reconstruct.method`."""

    name: str
    takes_several_states = True

    def shifts_particles(self, equation: Equation, index: int) -> bool:
        """Tell whether the species' particles keep shifting even once its profile has settled."""
        return False

    @abc.abstractmethod
    def write(self, routine: Routine, index: int) -> None:
        """Write the statements that end a step for one species."""


@dataclass(frozen=True)
class Variant(VariantTraits):
    """A variant holds the settings that change the generated code."""

    scheme: Scheme
    reconstruction: Reconstruction
