"""Refine one task until its scalar results meet `solver.tolerance`."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.errors import LimitError, SizeError, TaskError
from parspm.solver.settings import Settings
from parspm.studies.tolerance.extrapolation import FEWEST_LEVELS, estimate

_FIRST_STEPS, _FIRST_PARTICLES = 12, 10
# Refinement proper starts where doubling either the steps or the particles changes results this little.
_COARSE = 0.02
# The search for that start ends at runs of this effort.
_SEARCH_EFFORT = 2e6
# The closing probe has this many times the particles, or more where that is cheap.
_PROBE_FACTOR, _PROBE_EFFORT, _PROBE_PARTICLES, _PROBE_TRIES = 16, 2e6, 1 << 14, 8


@dataclass(frozen=True)
class Trial:
    """The scalar results of one run, and the particle-steps that it took."""

    results: Floats
    effort: float


@dataclass(frozen=True)
class Refined:
    """`settings` are those of the last trial. `warning` is empty if the tolerance was met."""

    settings: Settings
    values: Floats
    errors: Floats
    warning: str


def refine(settings: Settings, names: Sequence[str], rough: bool, trial: Callable[[Settings], Trial]) -> Refined:
    """`rough` says that the formulas can jump, so an apparent order needs more proof."""
    order, proofs = settings.variant.scheme.order, 3 if rough else 2
    least_steps = settings.t_end / settings.dt if settings.dt else 0
    sizes: list[float] = []
    history: list[Floats] = []
    start, fewer = _starting_point(settings, trial), 0
    for steps, particles in _levels(*start):
        level = _resolved(settings, steps, particles)
        try:
            done = trial(level)
        except TaskError as error:
            _raise_unless_more_steps_may_help(error, steps * particles)
            sizes, history = [], []
            continue
        sizes.append(1 / max(steps, particles))
        history.append(done.results)
        values, errors = np.array([estimate(sizes, column, order, proofs) for column in np.array(history).T.tolist()]).T
        rounding = (1e-12 + 4e-16 * steps) * np.abs(values) + np.where(np.abs(values) < 1e-2, 1e-14, 0)
        errors = np.maximum(errors, rounding)
        allowed = settings.tolerance * np.maximum(1, np.abs(values))
        fine_enough = len(history) >= proofs + 2 and steps >= least_steps and particles >= settings.particles
        if fine_enough and not (errors > allowed).any():
            errors = np.maximum(errors, _unseen_errors(settings, start[0], fewer, particles, trial))
            if not (errors > allowed).any():
                return Refined(level, values, errors, "")
        fewer, excess = particles, np.nan_to_num(errors / allowed, posinf=math.inf)
        exhausted = 4 * done.effort > settings.effort or 2.2 * max(level.cells, particles) > settings.max_particles
        if exhausted and len(history) >= FEWEST_LEVELS:
            worst = int(excess.argmax())
            state = (
                f"the error of {names[worst]} is about {errors[worst]:.2g}"
                if excess[worst] > 1
                else "too few levels agree"
            )
            warning = (
                f"tolerance {settings.tolerance:g} not reached: at dt = {level.dt:.3g} with {particles:,} particles "
                f"{state}. Raise solver.effort and run with --retry-failed; "
                "jumps in the rates and outflow slow convergence."
            )
            return Refined(level, values, errors, warning)
    raise AssertionError("the levels never end")


def _unseen_errors(
    settings: Settings, steps: int, fewer: int, particles: int, trial: Callable[[Settings], Trial]
) -> Floats | float:
    """Levels agree if all their particles miss the same thing: a narrow peak, a thin layer, a slow outflow.

    So a run with far more particles, and few steps to pay for them, must move the results no further than
    the last doubling would lead one to expect.
    """
    most = min(particles / _resolved(settings, steps, particles).cells, 1) * settings.max_particles / 4
    for _ in range(_PROBE_TRIES):
        try:
            before, last = (trial(_resolved(settings, steps, count)) for count in (fewer, particles))
            each = max(last.effort, 1) / particles
            many = max(_PROBE_FACTOR * particles, min(_PROBE_EFFORT / each, _PROBE_PARTICLES))
            many = most = min(many, settings.effort / each, most)
            if many < 2 * particles:
                return 0.0
            probe = trial(_resolved(settings, steps, 2 * int(many / 2)))  # even, where the levels' counts are odd
        except SizeError:
            most /= 4
        except LimitError:
            raise
        except TaskError:  # the long steps do not suit some place that only these particles reach
            steps *= 2
        else:
            moved = np.abs(probe.results - last.results)
            return np.where(moved > 2 * np.abs(last.results - before.results), 2 * moved, 0.0)
    return math.inf


def _resolved(settings: Settings, steps: int, particles: int) -> Settings:
    cells = round(particles * settings.cells / settings.particles) if settings.particles else particles
    return dataclasses.replace(settings, dt=settings.t_end / steps or 1.0, particles=particles, cells=max(cells, 1))


def _starting_point(settings: Settings, trial: Callable[[Settings], Trial]) -> tuple[int, int]:
    """Double whichever of steps and particles matters, until the results have taken rough shape."""
    coarser = 2 ** (FEWEST_LEVELS - 1)
    steps = max(_FIRST_STEPS, math.ceil(settings.t_end / settings.dt / coarser) if settings.dt else 0)
    particles = max(_FIRST_PARTICLES, math.ceil(settings.particles / coarser))
    while True:
        try:
            base = trial(_resolved(settings, steps, particles))
            finer = [trial(_resolved(settings, *sizes)) for sizes in ((2 * steps, particles), (steps, 2 * particles))]
        except TaskError as error:
            _raise_unless_more_steps_may_help(error, steps * particles)
            steps *= 2
            continue
        in_time, in_state = (_difference(base.results, other.results) for other in finer)
        if max(in_time, in_state) <= _COARSE or base.effort > _SEARCH_EFFORT:
            return steps, particles
        steps *= 2 if in_time > max(_COARSE, in_state / 4) else 1
        particles *= 2 if in_state > max(_COARSE, in_time / 4) else 1


def _raise_unless_more_steps_may_help(error: TaskError, effort: float) -> None:
    """Long steps may be unstable."""
    if isinstance(error, LimitError) or effort > _SEARCH_EFFORT:
        raise error


def _difference(first: Floats, second: Floats) -> float:
    """The largest relative difference. Small masses count as much as large ones."""
    scale = np.maximum(np.abs(first), np.abs(second))
    scale[1:] = np.maximum(scale[1:], 1)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.abs(first - second) / scale).max())


def _levels(steps: int, particles: int) -> Iterator[tuple[int, int]]:
    """About twice the counts each time, but sharing no factor with the level before.

    Nested grids would keep a jump in the rates at the same cell edge for several levels, and so agree
    on a wrong answer.
    """
    fewer, ratio, more = min(steps, particles), max(steps, particles) / min(steps, particles), 1
    while True:
        while any(fewer % divisor == 0 for divisor in range(2, math.isqrt(fewer) + 1)):
            fewer += 1
        previous, more = more, round(fewer * ratio)
        while math.gcd(more, previous) > 1:
            more += 1
        yield (more, fewer) if steps > particles else (fewer, more)
        fewer *= 2
