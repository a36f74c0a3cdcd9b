"""Read the keys of `[stationary]`, and name the ways in which a run can end."""

from dataclasses import dataclass

from parspm.inputs.section import Section

STATES = ("stationary", "exponential", "periodic", "extinct", "unsettled")
#: Why a run is unsettled.
REASONS = ("short", "decaying", "drifting", "growing", "invading", "irregular", "coarse", "cycling-profile")


@dataclass(frozen=True)
class Options:
    """`tolerance` bounds a settled run's rate of change, or is 0. `stops` lets such a run end before `t_end`.

    A falling mass is extinct below the fraction `extinction` of its peak. The last two fields are for `find_peaks`.
    """

    tolerance: float
    stops: bool
    extinction: float
    prominence: float
    share: float


def read_options(section: Section, in_ladder: bool) -> Options:
    """Read the table. The levels of a ladder all run to `t_end`, since they are compared there."""
    section.allow("tolerance", "extinction", "prominence", "share", "refine")
    fractions = {"extinction": 1e-9, "prominence": 0.1, "share": 1e-3}
    for key, default in fractions.items():
        fractions[key] = section.number(key, default, positive=True)
        if fractions[key] >= 1:
            raise section.error(key, f"must be a fraction below 1, not {fractions[key]:g}")
    tolerance = section.number("tolerance", 0.0, positive=True)
    return Options(tolerance, tolerance > 0 and not in_ladder, **fractions)
