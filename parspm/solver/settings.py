"""How one task is to be solved."""

import dataclasses
from dataclasses import dataclass
from fractions import Fraction

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.model.equation import Equation
from parspm.model.states import MOST_SPREAD_STATES
from parspm.solver.grid import TimeGrid
from parspm.solver.methods import Variant

MOST_PARTICLES, MOST_STEPS = 10**9, 10**12


POINTS_IN_A_PANEL = 8


@dataclass(frozen=True, eq=False)
class Mesh:
    """The steps, and for each species and each axis in turn, the edges of the first cells if a density has any
    there.
    """

    grid: TimeGrid
    edges: tuple[Floats | None, ...]


@dataclass(frozen=True)
class Settings:
    """`cells` is the reconstruction's size. It runs each `every` steps or, if that is 0, each `interval`.

    With a `tolerance`, `dt` and `particles` are the coarsest to accept, and 0 leaves that open. Without either
    `dt` or a `mesh`, steps are chosen for the task. `refinement` is how many times finer this level is than the first.
    `points` stand for a continuous kernel. `cohorts` is the most that a species keeps, or 0 for all.
    It keeps those that have yet to pass one of the `marks`, each an axis and a state, as well.
    `t_end` is counted from `t_start`.
    Of a model's `axes`, a density fills at most `spread`, and has so many `particles` along each.
    """

    variant: Variant
    dt: float
    t_end: float
    particles: int
    cells: int
    every: int
    interval: float
    merge: float
    tolerance: float
    effort: float
    max_particles: int
    points: int = POINTS_IN_A_PANEL
    cohorts: int = 0
    marks: tuple[tuple[int, float], ...] = ()
    refinement: int = 1
    mesh: Mesh | None = None
    t_start: float = 0.0
    axes: int = 1
    spread: int = 1

    @property
    def first_particles(self) -> int:
        return int(self.particles**self.spread)

    @property
    def pooled_points(self) -> int:
        """For a kernel that all parents share. It is spread once, so it can have many."""
        return max(4 * self.particles, self.points)

    @property
    def gap(self) -> float:
        """Steps from one reconstruction to the next, on average."""
        return self.every or max(self.interval / self.dt, 1)

    @property
    def reconstruction_period(self) -> int:
        """Steps after which the pattern of reconstructions repeats, or nearly so."""
        return self.every or Fraction(self.gap).limit_denominator(16).numerator

    def thins(self, equation: Equation, index: int) -> bool:
        """Whether the species gains cohorts that may be thinned."""
        gains = equation.species[index].moves and equation.gains_particles(index) and not equation.multiplies(index)
        return gains and self.variant.reconstruction.merges_cohorts and self.merge > 0

    def written(self) -> dict[str, str | float]:
        """The keys that say this, for naming a task. A key at its default is left out, so a new one renames nothing.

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
            "merge": (self.merge, 1e-7),
            "fast_paths": (self.variant.fast_paths, True),
        }
        return {f"solver.{key}": value for key, (value, default) in values_and_defaults.items() if value != default}

    def refined(self, factor: int) -> "Settings":
        """`factor` times the steps, and the particles along each state."""
        counts = {name: getattr(self, name) * factor for name in ("particles", "points", "refinement")}
        counts["cells"] = self.cells * factor ** min(self.axes, MOST_SPREAD_STATES)
        finer = dataclasses.replace(self, dt=self.dt / factor, **counts)
        return finer.checked()

    def checked(self) -> "Settings":
        if self.dt and self.t_end > MOST_STEPS * self.dt:
            raise InputError(f"t_end = {self.t_end:g} and dt = {self.dt:g} make over {MOST_STEPS:.0e} steps")
        if (most := max(self.first_particles, self.cells)) > self.max_particles:
            raise InputError(f"{most:,} particles are past the limit solver.max_particles = {self.max_particles:,}")
        return self
