"""Read the keys of `[stationary]`, and name the ways in which a run can end."""

from dataclasses import dataclass

from parspm.inputs.section import Section

STATES = ("stationary", "exponential", "periodic", "extinct", "unsettled")
#: Why a run is unsettled.
REASONS = ("short", "decaying", "drifting", "growing", "invading", "irregular", "coarse", "cycling-profile")


@dataclass(frozen=True)
class Options:
    """`tolerance` is 0 if none is given. `stops` says whether a settled run may end before `t_end`."""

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
