"""The settings say how one task is to be solved."""

import dataclasses
from dataclasses import dataclass
from fractions import Fraction

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.model.equation import Equation
from parspm.model.states import MOST_SPREAD_STATES
from parspm.solver.grid import TimeGrid
from parspm.solver.methods import ParticleCounts

MOST_PARTICLES, MOST_STEPS = 10**9, 10**12  # a job that asks for more could not finish, and is refused
POINTS_IN_A_PANEL = 8  # of the composite Gauss–Legendre rule for a continuous kernel
DEFAULT_MERGE = 1e-7  # merging errs by the square of this, which is near rounding
_LONGEST_PATTERN = 16  # reconstructions at a time interval count as periodic within so many of them

#: The axis and the state of each limit in `output.counts`. Cohorts that have yet to pass one are not thinned.
Marks = tuple[tuple[int, float], ...]


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh has the steps, and the edges of an initial density's cells for each species and each axis in turn."""

    grid: TimeGrid
    edges: tuple[Floats | None, ...]


@dataclass(frozen=True)
class Settings(ParticleCounts):
    """With a `tolerance`, `dt` and `particles` are the coarsest to accept, and 0 leaves that open."""

    dt: float  # without this or a `mesh`, steps are chosen for the task
    t_end: float  # counted from `t_start`
    every: int  # steps between reconstructions, or 0 to go by `interval`
    interval: float
    merge: float  # the relative distance at which converged cohorts are merged
    tolerance: float
    effort: float  # roughly the most particles times steps in one run
    max_particles: int
    cohorts: int = 0  # the most that a species keeps, or 0 for all
    marks: Marks = ()
    refinement: int = 1  # how many times finer this run is than the first of its ladder
    mesh: Mesh | None = None
    t_start: float = 0.0
    axes: int = 1
    spread: int = 1  # the most axes that an initial density fills

    @property
    def first_particles(self) -> int:
        return int(self.particles**self.spread)

    @property
    def gap(self) -> float:
        """Return the mean number of steps from one reconstruction to the next."""
        return self.every or max(self.interval / self.dt, 1)

    @property
    def reconstruction_period(self) -> int:
        """Return the number of steps after which the pattern of reconstructions repeats, or nearly so."""
        return self.every or Fraction(self.gap).limit_denominator(_LONGEST_PATTERN).numerator

    def thins(self, equation: Equation, index: int) -> bool:
        """Tell whether the species gains cohorts that may be thinned."""
        gains = equation.species[index].moves and equation.gains_particles(index) and not equation.multiplies(index)
        return gains and self.variant.reconstruction.merges_cohorts and self.merge > 0

    def written(self) -> dict[str, str | float]:
        """Return the job keys that name a task. A key at its default is left out, so a new one renames nothing.

        `effort` and `max_particles` can only end a task, and are no part of its name.
        """
        values_and_defaults: dict[str, tuple[str | float, str | float | None]] = {
            "scheme": (self.variant.scheme.name, "strang"),
            "t_end": (self.t_end, None),
            "t_start": (self.t_start, 0),
            "dt": (self.dt, 0),
            "particles": (self.first_particles, 0),
            "tolerance": (self.tolerance, 0),
            "reconstruct.method": (self.variant.reconstruction.name, "auto"),
            "reconstruct.particles": (self.cells, self.first_particles),
            "reconstruct.every": (self.every, 1),
            "reconstruct.interval": (self.interval, 0),
            "refinement": (1 if self.dt else self.refinement, 1),
            "merge": (self.merge, DEFAULT_MERGE),
            "fast_paths": (self.variant.fast_paths, True),
        }
        return {f"solver.{key}": value for key, (value, default) in values_and_defaults.items() if value != default}

    def refined(self, factor: int) -> "Settings":
        """Return the settings with `factor` times the steps, and the particles along each state."""
        counts = {name: getattr(self, name) * factor for name in ("particles", "points", "refinement")}
        counts["cells"] = self.cells * factor ** min(self.axes, MOST_SPREAD_STATES)
        return dataclasses.replace(self, dt=self.dt / factor, **counts).checked()

    def checked(self) -> "Settings":
        if self.dt and self.t_end > MOST_STEPS * self.dt:
            raise InputError(f"t_end = {self.t_end:g} and dt = {self.dt:g} make over {MOST_STEPS:.0e} steps")
        if (most := max(self.first_particles, self.cells)) > self.max_particles:
            raise InputError(f"{most:,} particles are past the limit solver.max_particles = {self.max_particles:,}")
        return self
