"""Compare the answers of two spellings of one model."""

from reference.bars import in_bars
from reference.composed.answers import scale_of

#: The manual leaves out a state that is not known to this share, so a bar counts only up to it.
WIDEST_BAR = 1e-2
#: Rounding may add this share of an amount, or of an eigenvalue, to the difference between two spellings.
SLACK, EIGENVALUE_SLACK = 1e-9, 1e-6
#: A leading eigenvalue is a sharp root if its bar is within this share of it. That of old age is wider.
SHARP = 1e-3


def _bars_apart(one, other):
    """Return the largest difference between the amounts of two states, in the sum of their bars."""
    apart = []
    for name, (value, bar) in one.amounts.items():
        other_value, other_bar = other.amounts[name]
        scale = min(scale_of(value), scale_of(other_value))
        apart.append(in_bars(value - other_value, bar + other_bar, WIDEST_BAR * scale, SLACK * scale))
    return max(apart)


def _distance(one, other):
    return sum(abs(value - other.amounts[name][0]) for name, (value, _) in one.amounts.items())


def disagreements(first, second):
    """Return a sentence for each way in which the answers differ, and whether one lacks a state and warns of it."""
    faults, unmatched, left = [], [], list(second.states)
    for state in first.states:
        twin = min(left, key=lambda other: _bars_apart(state, other), default=None)
        if twin is None or _bars_apart(state, twin) > 1:
            unmatched.append(state)
        else:
            left = [other for other in left if other is not twin]
            faults += _stability_faults(state, twin, first, second)
    while unmatched and left:
        state = unmatched.pop()
        twin = min(left, key=lambda other: _distance(state, other))
        left = [other for other in left if other is not twin]
        faults.append(f"{state} is {_bars_apart(state, twin):.2g} bars from {twin}")
    lacking, which = (second, "second") if unmatched else (first, "first")
    if lacking.warning:
        return faults, bool(unmatched or left)
    return faults + [f"the {which} lacks {state}" for state in unmatched or left], False


def _stability_faults(one, other, first, second):
    values = f"{one.leading:.8g} ± {one.leading_error:.1g} and {other.leading:.8g} ± {other.leading_error:.1g}"
    if {one.stable, other.stable} == {True, False}:
        return [f"{one} is stable only in the {'first' if one.stable else 'second'}; leading {values}"]
    if not all(state.leading_error <= SHARP * abs(state.leading) for state in (one, other)):
        return []
    slower, answer = max((one, first), (other, second), key=lambda pair: pair[0].leading.real)
    if slower.stable and answer.adds_decaying_modes:
        return []
    covered = one.leading_error + other.leading_error + EIGENVALUE_SLACK * max(abs(one.leading), 1)
    return [f"{one} has the leading eigenvalues {values}"] if abs(one.leading - other.leading) > covered else []
