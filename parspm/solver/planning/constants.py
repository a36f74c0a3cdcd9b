"""The tuning constants of the planner. See `step_control`.

A stretch is a run of steps of one length. They come in pairs, each of which is compared with one step twice as long.
A break is a time at which a step must end. Headroom is the factor by which the steps could be longer.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class StepConstants:
    """These choose the length of the steps, and the number of them in each stretch."""

    max_error: float = 0.02  # The steps of a stretch may differ by this from steps of twice the length.
    min_steps: int = 16  # Every run has so many steps. A stretch has at most the steps so far over this as its pairs.
    max_steps: int = 10**9  # A run that needs more could not be finished.
    max_over_dt: int = 8  # No step is longer than this multiple of a given dt, as finer levels will split it.
    nominal_steps: int = 1024  # The planner's simulation needs a schedule, though it never follows that.
    min_pairs: int = 2  # A stretch is proposed with at least so many pairs of steps.
    safety: float = 0.8  # The next step is this share of the longest that the error allows.
    safety_after_break: float = 0.9  # A stretch that a break cut short keeps its proposed step, up to this share.
    max_growth: float = 2.0  # A step grows by at most this factor from one stretch to the next.
    max_shrinking: int = 8  # A rejected stretch is tried again with its step or its pairs divided by at most this.
    hopeless_shrinking: float = 2.0**30  # A discrepancy that outlasts steps this much shorter is a jump, as at an exit.
    hopeless_headroom: float = 4.0  # Such a stretch is accepted, and the step grows as fast as it may.
    suspect_shrinking: int = 64  # An event, extinction or noise is accepted only in steps this much below recent ones.
    recent_stretches: int = 8  # So many stretches count as recent.
    finer_piece: float = 0.7  # A stretch ends where a rate varies on a time below this share of its step.
    sliver: float = 0.2  # A stretch is extended to a break that is within this share of a step.
    overshoot: float = 0.1  # A stretch may be longer by this share of a pair, before it gets one more pair.
    max_layer_widths: float = 2.0  # A step may move anybody by so many widths of a narrow feature of the rates.


@dataclass(frozen=True)
class DoublingConstants:
    """These define the discrepancy of step doubling, and tell a step's error from an event or from noise."""

    perturbation: float = 1e-4  # The long steps start this far off, so that they show it if they are unstable.
    share_of_start: float = 0.1  # A result that collapses in a stretch is measured against this share of its start.
    filled_from_nothing: float = 1e-9  # A species that grew from this share of its mass was filled by another.
    event_change: float = 0.05  # It is an event if the stretch changes less than this share of the discrepancy.
    max_noise: float = 0.3  # A larger discrepancy is never taken for noise.
    noise_step_ratio: int = 8  # It is noise if steps this much longer did not even double it.


@dataclass(frozen=True)
class SteadyStateConstants:
    """These decide when the planner stops controlling the steps, and when a run has settled."""

    max_change: float = 0.01  # Monitoring begins after a stretch in which no result changed by more than this.
    max_step_growth: float = 1.2  # It does not begin while the steps still grow faster than this.
    min_remaining_steps: int = 1000  # With fewer steps to come, it would save too little.
    retry_delay: float = 1.5  # After a failure, it waits until the time has grown by this factor.
    max_departure: float = 0.05  # While every result stays this close to its start, the same steps are still good.
    window_growth: float = 0.25  # Each window adds this fraction to the time so far.
    min_window_steps: int = 64  # A shorter window would have too few samples to average.
    averaged_steps: int = 1024  # So many last steps of a window are averaged, which removes the scheme's ripple.
    drift_share: float = 0.1  # A settled run may still drift by this share of the tolerance.


@dataclass(frozen=True)
class FirstRunConstants:
    """These give the resolution of a task's first, coarsest run."""

    particles: int = 16  # Along each state. It is halved from three states on, whose product would be too large.
    cells: tuple[int, ...] = (16, 256, 1024)  # The reconstruction has so many in one, two, and more states.
    points: int = 16  # A kernel's quadrature has so many.
    cohorts: int = 128  # Thinning keeps so many.


STEPS, DOUBLING = StepConstants(), DoublingConstants()
STEADY, FIRST_RUN = SteadyStateConstants(), FirstRunConstants()
