"""The tuning constants of `solver.tolerance`. Those of the extrapolation itself are in `numerics.extrapolation`.

A level is a run whose steps and first cells are half those of the one before. The counts are the numbers of
reconstruction cells, kernel points and kept cohorts. Effort is work, in steps of one particle.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class LevelConstants:
    """These choose the first level, and decide when the refinement ends."""

    max_failures: int = 4  # So many runs may fail for being too coarse, before the failure is the task's.
    max_unresolved: float = 0.01  # A level is no evidence if a larger share of its steps is too long for a rate.
    always_affordable: float = 2e9  # Runs up to this effort are made for the sake of an error bar, whatever the limit.
    reserve: int = 16  # An optional run needs this multiple of its effort to be left: two more levels cost that.
    balancing_reserve: int = 1024  # Finer first cells need this multiple, since all levels are still to come.
    good_first_cells: float = 64  # First cells are fine enough if their error is within so many tolerances.
    negligible_ratio: float = 8  # An error that is this much below another is not worth lowering.
    level_cell_ratio: int = 8  # If each level doubles the reconstruction's cells, they start this many times fewer.
    best_gain: float = 0.01  # At best, a level has this share of the error of the one before.
    best_gain_on_change: float = 0.002  # Before any error is known, it has this share of the last change at best.
    stalled_gain: float = 2.0  # A level that lowers the error by less than this may be held up by a count.
    count_check_interval: int = 3  # The counts are also checked once in so many levels.
    noise_share: float = 0.02  # A change below this share of the tolerance need not show the scheme's order.
    rounding: float = 1e-11  # No relative error is smaller than this.
    rounding_per_step: float = 1e-15  # Each step adds this to the smallest relative error.
    dt_slack: float = 1e-9  # A step may exceed `solver.dt` by this fraction, which covers rounding.


@dataclass(frozen=True)
class CountConstants:
    """These raise the counts that the levels do not double; see `counts`."""

    share: float = 0.2  # Doubling a count may change the results by this share of the tolerance.
    error_per_change: float = 2.0  # At first order, all further doublings together change twice as much as one.
    thinning_order: int = 3  # Thinning is of fourth order, but of third where a rate has a kink.
    margin: float = 1.5  # The cohorts are raised this much more than that order predicts.
    max_raise: int = 8  # They are raised by at most this factor at once, as the order may not yet hold.
    paying_ratio: int = 3  # Thinning needs a further run, so it pays only from this multiple of the cohorts kept.
    thinning_cost: int = 640  # Its own work costs as much as so many more cohorts.
    limit_ratio: int = 8  # A run is thinned anyway once it comes within this factor of `solver.max_particles`.
    next_level_room: int = 4  # The next level is assumed to need this multiple of the particles.


@dataclass(frozen=True)
class FocusConstants:
    """These split the first cells in which the mass ends up; see `focusing`."""

    max_share: float = 0.2  # A cell that ends with more of its species is split, and its neighbours with it.
    parts: int = 4  # It is split into so many.
    narrowest: float = 1e-9  # No cell is split below this share of its position, or of the initial cells' width.


@dataclass(frozen=True)
class ProlongingConstants:
    """These carry a run that has settled on to `t_end`; see `prolonging`."""

    late_share: float = 0.25  # The drift is measured over this last part of the run, and so many samples are added.
    visible_growth: float = 1e-3  # If log mass changes by more up to `t_end`, other studies must see an e-folding.


LEVELS, COUNTS, FOCUS, PROLONGING = LevelConstants(), CountConstants(), FocusConstants(), ProlongingConstants()
