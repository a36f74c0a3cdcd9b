"""Read the `[solver]` table."""

from parspm.inputs.section import Section
from parspm.model.equation import Equation
from parspm.model.terms import InitialDensity, InitialParticles
from parspm.solver.methods import Variant
from parspm.solver.reconstructions import RECONSTRUCTIONS
from parspm.solver.schemes import SCHEMES
from parspm.solver.settings import DEFAULT_MERGE, MOST_PARTICLES, MOST_STEPS, POINTS_IN_A_PANEL, Settings

DEFAULT_TOLERANCE = 1e-4
_DEFAULT_EFFORT, _DEFAULT_MAX_PARTICLES = 2e9, 10**7  # these end a runaway task before it takes hours, or all memory
# These serve with a fixed step. A density in more states gets fewer particles along each, to keep its cost down.
_DEFAULT_PARTICLES = {1: 128, 2: 48**2, 3: 24**3}
_FEWEST_IN_SEVERAL_STATES = 1024  # a reconstruction needs many boxes, and each keeps up to 45 particles
_CELLS_FOR_TWO_PANELS = 64  # a kernel's quadrature is refined in step with the cells
_MOST_MERGE = 0.1  # with more, cohorts that have not converged would be merged


def read_settings(section: Section, equation: Equation, takes_steps: bool = True) -> Settings:
    """Return the checked settings. Unless the job `takes_steps`, its scheme need not accept the model."""
    section.allow(
        *("scheme", "dt", "t_start", "t_end", "particles", "tolerance", "effort", "reconstruct"),
        *("merge", "max_particles", "fast_paths"),
    )
    scheme = SCHEMES[section.choice("scheme", list(SCHEMES), "strang")]
    if takes_steps and (objection := scheme.objection(equation)):
        raise section.error("scheme", objection)
    tolerance = section.number("tolerance", 0.0 if "dt" in section else DEFAULT_TOLERANCE, positive=True)
    particles = section.integer("particles", 0, most=MOST_PARTICLES)
    spread = max([1, *(len(s.initial.spans) for s in equation.species if isinstance(s.initial, InitialDensity))])
    if not particles and not tolerance:
        given = [len(s.initial.masses) for s in equation.species if isinstance(s.initial, InitialParticles)]
        particles = max([_DEFAULT_PARTICLES[spread], *(given if equation.axes == 1 else ())])
    particles = round(particles ** (1 / spread))
    t_end, merge = section.number("t_end"), section.number("merge", DEFAULT_MERGE)
    t_start = section.number("t_start", 0.0)
    if t_end < t_start:
        bound = f"before t_start = {t_start:g}" if t_start else "negative"
        raise section.error("t_end", f"must not be {bound}, but is {t_end:g}")
    if not 0 <= merge <= _MOST_MERGE:
        raise section.error("merge", f"must be between 0 and {_MOST_MERGE}, not {merge:g}")
    reconstruct = section.section("reconstruct").allow("method", "every", "interval", "particles")
    if "every" in reconstruct and "interval" in reconstruct:
        raise reconstruct.error("", "give either 'every' (steps) or 'interval' (time), not both")
    method = RECONSTRUCTIONS[reconstruct.choice("method", list(RECONSTRUCTIONS), "auto")]
    if equation.axes > 1 and not method.takes_several_states:
        raise reconstruct.error("method", f'"{method.name}" is for one state. Use "auto" or "moments".')
    usual = particles if equation.axes == 1 or tolerance else max(particles**spread, _FEWEST_IN_SEVERAL_STATES)
    cells = reconstruct.integer("particles", usual, most=MOST_PARTICLES)
    settings = Settings(
        variant=Variant(scheme, method, section.flag("fast_paths", True)),
        dt=section.number("dt", 0.0, positive=True),
        t_start=t_start,
        t_end=t_end - t_start,
        particles=particles,
        cells=cells,
        points=2 * POINTS_IN_A_PANEL * (max(round(cells / _CELLS_FOR_TWO_PANELS), 2) if equation.axes == 1 else 1),
        axes=equation.axes,
        spread=spread,
        every=0 if "interval" in reconstruct else reconstruct.integer("every", 1, most=MOST_STEPS),
        interval=reconstruct.number("interval", 0.0, positive=True),
        merge=merge,
        tolerance=tolerance,
        effort=section.number("effort", _DEFAULT_EFFORT, positive=True),
        max_particles=section.integer("max_particles", _DEFAULT_MAX_PARTICLES, most=MOST_PARTICLES),
    )
    moves = any(species.moves for species in equation.species)
    if tolerance and moves and settings.every and method.is_on_grid:
        raise reconstruct.error(
            "every",
            "moving particles that are put back on a grid every few steps converge to a wrong answer. "
            "With solver.tolerance, use 'interval' or another method.",
        )
    with section.at(""):
        return settings.checked()
