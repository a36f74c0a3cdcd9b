"""The `[solver]` table."""

import dataclasses
from dataclasses import dataclass
from fractions import Fraction

from parspm.errors import InputError
from parspm.model.equation import Equation, InitialDensity, InitialParticles
from parspm.model.section import Section

SCHEME_ORDERS = {"euler": 1, "exponential": 1, "strang": 2}
METHODS = ("auto", "fixed-location", "equal-mass", "moments", "none")
MOST_PARTICLES, MOST_STEPS = 10**9, 10**12
_DEFAULT_PARTICLES = 128


@dataclass(frozen=True)
class Variant:
    """The settings that change the generated code."""

    scheme: str
    method: str
    fast_paths: bool

    @property
    def always_reconstructs(self) -> bool:
        return self.method not in ("auto", "none")

    def fixes_positions(self, equation: Equation, index: int) -> bool:
        """Whether the species' particles neither move, nor are added, nor are reconstructed."""
        return not equation.species[index].moves and equation.is_closed(index) and not self.always_reconstructs

    def is_restless(self, equation: Equation, index: int) -> bool:
        """Whether `moments` keeps shifting the species' particles, even once its profile has settled."""
        return self.method == "moments" or (self.method == "auto" and equation.multiplies(index))


@dataclass(frozen=True)
class Settings:
    """`cells` is the reconstruction's size. It runs each `every` steps or, if that is 0, each `interval`.

    With a `tolerance`, `dt` and `particles` are the coarsest to accept, and 0 leaves that open.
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
    # These two can only end a task, so they are left out of the repr, from which its identity is made.
    effort: float = dataclasses.field(repr=False)
    max_particles: int = dataclasses.field(repr=False)

    @property
    def gap(self) -> float:
        """Steps from one reconstruction to the next, on average."""
        return self.every or max(self.interval / self.dt, 1)

    @property
    def rhythm(self) -> int:
        """Steps after which the pattern of reconstructions repeats, or nearly so."""
        return Fraction(self.gap).limit_denominator(16).numerator

    def refined(self, factor: int) -> "Settings":
        """`factor` times the steps and the particles."""
        finer = dataclasses.replace(
            self, dt=self.dt / factor, particles=self.particles * factor, cells=self.cells * factor
        )
        return finer.checked()

    def checked(self) -> "Settings":
        if self.dt and self.t_end > MOST_STEPS * self.dt:
            raise InputError(f"t_end = {self.t_end:g} and dt = {self.dt:g} make over {MOST_STEPS:.0e} steps")
        if (most := max(self.particles, self.cells)) > self.max_particles:
            raise InputError(f"{most:,} particles are past the limit solver.max_particles = {self.max_particles:,}")
        return self


def read_settings(section: Section, equation: Equation) -> Settings:
    section.allow(
        *("scheme", "dt", "t_end", "particles", "tolerance", "effort", "reconstruct"),
        *("merge", "max_particles", "fast_paths"),
    )
    scheme = section.choice("scheme", list(SCHEME_ORDERS), "strang")
    if scheme == "exponential":
        _check_single_birth_state(section, equation)
    tolerance = section.number("tolerance", 0.0, positive=True)
    if not tolerance and "dt" not in section:
        raise section.error("dt", "give a time step, or solver.tolerance to have one chosen")
    particles = section.integer("particles", 0, most=MOST_PARTICLES)
    if not particles and not tolerance:
        initial = [species.initial for species in equation.species]
        if any(isinstance(data, InitialDensity) for data in initial):
            raise section.error("particles", "an initial density needs this key, or solver.tolerance")
        particles = max(_DEFAULT_PARTICLES, *(len(d.masses) for d in initial if isinstance(d, InitialParticles)))
    t_end, merge = section.number("t_end"), section.number("merge", 1e-7)
    if t_end < 0:
        raise section.error("t_end", f"must not be negative, but is {t_end:g}")
    if not 0 <= merge <= 0.1:
        raise section.error("merge", f"must be between 0 and 0.1, not {merge:g}")
    reconstruct = section.section("reconstruct").allow("method", "every", "interval", "particles")
    if "every" in reconstruct and "interval" in reconstruct:
        raise reconstruct.error("", "give either 'every' (steps) or 'interval' (time), not both")
    settings = Settings(
        variant=Variant(scheme, reconstruct.choice("method", METHODS, "auto"), section.flag("fast_paths", True)),
        dt=section.number("dt", 0.0, positive=True),
        t_end=t_end,
        particles=particles,
        cells=reconstruct.integer("particles", particles, most=MOST_PARTICLES),
        every=0 if "interval" in reconstruct else reconstruct.integer("every", 1, most=MOST_STEPS),
        interval=reconstruct.number("interval", 0.0, positive=True),
        merge=merge,
        tolerance=tolerance,
        effort=section.number("effort", 1e9, positive=True),
        max_particles=section.integer("max_particles", 10**7, most=MOST_PARTICLES),
    )
    moves = any(species.moves for species in equation.species)
    if tolerance and moves and settings.every and settings.variant.method == "fixed-location":
        raise reconstruct.error(
            "every",
            "moving particles that are put back on a grid every few steps converge to a wrong answer. "
            "With solver.tolerance, use 'interval' or another method.",
        )
    with section.at(""):
        return settings.checked()


def _check_single_birth_state(section: Section, equation: Equation) -> None:
    for index, species in enumerate(equation.species):
        states = {source.at.digest if source.at else None for source in species.births}
        states |= {source.at.digest if source.at else None for source in species.immigration}
        if len(states) > 1 or equation.multiplies(index) or any(b.into != index for b in species.births):
            raise section.error(
                "scheme",
                f'"exponential" needs all newcomers of {species.key} at one fixed state of that species. '
                'Use "strang" or "euler".',
            )
