"""The tuning constants of the verdicts. Sizes are in the dimensionless units of `signals`.

A check is a late time at which the profiles are stored. Ripple is the scheme's own jumps and kinks in the results, and
roughness their distance from a local cubic. A gap is the distance between two successive periods of a cycle.
"""

from dataclasses import dataclass

#: These parts of a run begin at these fractions of its time.
SECOND_HALF, LAST_QUARTER, LAST_SIXTEENTH = 0.5, 0.75, 15 / 16
#: Masses this near to underflow are rounded too coarsely to show a trend.
UNDERFLOW = 1e-290
#: Values are clipped to this size, so that their squares are finite.
HUGE = 1e100


@dataclass(frozen=True)
class SamplingConstants:
    """These decide when the results are sampled, and when a check stores the profiles."""

    checks: int = 16  # So many checks cover the second half of a run.
    jitter: float = 0.5  # Checks are moved by this share of their spacing, so that no cycle has them all in phase.
    min_steps_between: int = 4  # Checks are at least so many steps apart, which bounds their cost.
    checks_per_verdict: int = 4  # A run that may stop is judged at most once in so many checks.
    samples_per_check: int = 64  # It has so many samples between two checks, and twice as many before a verdict.
    nearly_steady: float = 10  # It is judged early if its growth rate changes by under so many tolerances.
    dense: int = 8192  # So many samples cover the whole run, and as many each tier: the last steps at one stride.
    tier_ratio: int = 4  # Each tier has this multiple of the stride of the one before.


@dataclass(frozen=True)
class SignalConstants:
    """These make the results dimensionless, and bound what the scheme itself may add to them."""

    rounding: float = 1e-9  # A smaller relative change may be rounding.
    min_noise: float = 1e-6  # A smaller smooth disturbance is always put down to the scheme.
    noise_per_error: float = 4  # So is one within this multiple of the error of uneven steps.
    max_step_error: float = 0.0025  # That error is capped, so that its multiple stays below what counts as movement.
    max_transient: float = 0.01  # The transient after a change of step has the same cap as that multiple.
    faded: float = 1e-3  # A quantity that falls, and is below this share of its peak or of the whole, is left out.
    min_trend: float = 0.02  # A size must change by this fraction to count as rising or falling.
    ripple_samples: int = 2048  # The ripple is measured on at most so many last samples.
    jump_ripple: float = 8  # Ripple made of jumps has a range of up to this multiple of its roughness.
    bare_jump_ripple: float = 4  # A range within this multiple leaves no room for anything but jumps.
    kink_ripple: float = 300  # Ripple made of kinks has a range of up to this multiple.
    spike_quantiles: tuple[float, float] = (0.05, 0.95)  # Values beyond these quantiles are left out as spikes.
    point_width: float = 1e-6  # A species narrower than this share of its earlier range is at one point.
    max_domain_widths: float = 100  # For the residual, a domain counts as at most so many standard deviations.
    unbounded_domain_widths: float = 10  # An unbounded one counts as so many.


@dataclass(frozen=True)
class RestConstants:
    """These decide whether a run is `stationary`, and otherwise why it is not."""

    max_distance: float = 0.02  # A run at rest moves no further than this, in its last quarter and after it.
    max_error: float = 0.1  # With a larger error or ripple, a run may be at rest where the model is not.
    windows: int = 8  # The second half of a run is cut into so many windows.
    whole_run_windows: int = 64  # The whole run is cut into so many, to find when it settled.
    persistence: float = 0.9  # A range persists if the last quarter has this share of that in the quarter before.
    slow_growth: float = 1.1  # A disturbance grows if it widens by this in each eighth of the second half.
    fast_growth: float = 1.5  # It also grows if it widens by this in each of the last three windows.
    min_drift: float = 1e-7  # A smaller drift from window to window is within what merging cohorts can do.
    decay_margin: float = 8  # A decay often slows, so `t_needed` aims this many times below what is asked.
    plateau_margin: float = 2.2  # After an earlier plateau, `t_needed` lets the last one fill over half of the run.


@dataclass(frozen=True)
class CycleConstants:
    """These decide whether a run is `periodic`, where no forcing gives the period; see `poincare`."""

    max_distance: float = 0.02  # The last periods of a cycle are this close to their limit, relative to its size.
    hysteresis: float = 0.1  # A crossing must start this share of the range below the section, which ripple does not.
    max_crossings: int = 16  # A period may cross the section so often, as after four period doublings.
    used_crossings: int = 512  # Only so many last crossings are compared, which bounds the work.
    searched_crossings: int = 8  # The densest samples that hold so many crossings are searched.
    min_samples: int = 4  # Fewer samples between crossings could alias a shorter cycle.
    final_samples: int = 32  # A run stops early only with so many samples in a period.
    phases: int = 96  # Two periods are compared at so many phases.
    trace_spacing: float = 0.0025  # An orbit is traced by points this far apart, well within `max_distance`.
    max_trace_points: int = 2**15  # A longer orbit gets a wider spacing.
    chord_error: float = 5  # Chords between n samples cut this over n² off the range of a sine: about π²/2.
    noise_per_roughness: float = 4  # Interpolation and ripple put this multiple of the roughness between periods.
    one_way: float = 0.7  # Periods move one way if their net movement is this share of the sum of their gaps.
    closing: float = 0.9  # Gaps are closing if the later half has less than this share of the earlier half's.
    min_remainder: float = 0.5  # At least this share of their recent movement is taken to be still to come.
    neutral_drift: float = 1e-3  # A neutral cycle drifts by the scheme's error. One that loses more a period is damped.
    alternating_distance: float = 0.1  # Periods that alternate have the limit's length and mean from this distance.
    clearly_better: float = 10  # A multiple of a period must fit this many times better.
    max_lasting_gap: float = 0.005  # A larger gap that lasts shows an orbit that does not close.
    damped_distance: float = 0.5  # A decaying oscillation that is further than this from a cycle tends to rest.


@dataclass(frozen=True)
class TrendConstants:
    """These classify the limit of the gaps between periods, as a fraction of the last gap; see `Trend`."""

    vanishing: float = 0.5  # A smaller limit shows that the gap closes, since a subharmonic gives at least 2/3.
    lasting: float = 0.9  # A larger limit shows that it lasts, and a smaller one that it falls.
    levelling: float = 0.25  # Too few gaps for a limit last if their second change is below this share of the first.
    standard_errors: float = 2  # The bounds allow for so many standard errors of the gaps' scatter.


@dataclass(frozen=True)
class ForcingConstants:
    """These find the period of a forcing, and judge a run that is sampled once in each."""

    rounding: float = 1e-10  # Periods and spacings that agree to this fraction are equal.
    constant_term: float = 1e-9  # A term that varies by a smaller fraction no longer forces the run.
    max_mismatch: float = 1e-6  # A term repeats if a shift by the period changes it by this share of its range.
    max_denominator: int = 1000  # Two periods have a common multiple if their ratio is a fraction this simple.
    max_harmonic: int = 12  # A term is tried for periods down to this part of its functions' periods.
    probes: int = 2048  # It is evaluated at so many times.
    cycle_probes: int = 4099  # A cycle is compared with the forcing at so many times.
    cycle_slack: float = 0.01  # Its period must be this close to a whole number of the spacings between pulses.
    cycle_mismatch: float = 0.25  # A shift by that period may change a term by this share of its variation.
    min_steps: int = 4  # The steps cannot follow a period that has fewer of them.
    max_periods: int = 2**18  # A run with more periods is not sampled in each, and warns. This bounds the memory.
    min_periods: int = 6  # The second half of a run must hold three periods.
    needed_periods: int = 24  # A shorter run is advised to have so many.
    max_subharmonic: int = 16  # A cycle may last so many periods of the forcing.
    min_samples: int = 64  # Fewer periods are interpolated, so that each window has samples.
    uneven_share: float = 0.002  # Steps that differ between periods may move a run by this share of its range.
    gap_parts: int = 6  # The gaps between periods are compared over so many parts of the second half.
    closing: float = 0.25  # They close if the last quarter has at most this share of those in the quarter before.


@dataclass(frozen=True)
class GrowthConstants:
    """These decide whether a run is `exponential` or `extinct`."""

    min_log_change: float = 0.02  # Without an error bar, log mass must change by this to count as growing or falling.
    error_bars: float = 2  # With one, the growth rate must be so many bars from 0.
    max_slowing: float = 2  # A dying population may fall this much more slowly at the end than in the last quarter.
    min_probed_change: float = 0.005  # Density dependence is probed if log mass changed by this in the last quarter.
    rate_slack: float = 0.02  # There is none if scaling the masses changes the growth rate by less than this share.
    probe_steps: int = 3  # So many steps let the population act on itself through the environment.
    rarefaction: float = 1e-100  # A falling population is probed at this fraction of its mass.
    crowding: float = 30.0  # A rising one is probed at powers of this, since a step swamped by crowding shows none.
    crowding_powers: int = 40  # These are the first so many powers.
    mass_bounds: tuple[float, float] = (1e-200, 1e200)  # A probe stays within these, away from underflow and overflow.


@dataclass(frozen=True)
class InvasionConstants:
    """These decide whether a particle, cell or species is `invading`. A gain is in e-foldings over the whole run."""

    rare: float = 1e-2  # A part is rare below this fraction of the largest.
    rare_gain: float = 0.1  # A rare part must gain this much.
    common_gain: float = 1.0  # Any other must gain this much, since the middle of a narrowing peak gains a half.
    exact_gain: float = 1e-4  # Where only selection changes a part's mass, a rare one need only gain this, steadily.
    exact_hold: float = 0.995  # Such a gain is steady if it keeps this share from one check to the next.
    smooth_hold: float = 0.7  # A cell's gain must keep this share, which it does not if a front has filled the cell.
    weak_hold: float = 0.9  # A gain below `common_gain` must keep this share over all the checks that are compared.
    strong_hold: float = 0.5  # A larger one that shows through scatter must keep this share.
    exact_checks: int = 3  # A gain that has only begun is read from so many last checks where it is exact.
    cell_checks: int = 7  # It is read from so many in a cell, whose mass is noisier.


SAMPLING, SIGNAL, REST, CYCLE = SamplingConstants(), SignalConstants(), RestConstants(), CycleConstants()
TREND, FORCING, GROWTH, INVASION = TrendConstants(), ForcingConstants(), GrowthConstants(), InvasionConstants()
