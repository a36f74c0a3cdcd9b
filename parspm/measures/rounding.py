"""These relative tolerances tell a real difference from rounding error."""

#: Numbers that are this close are equal. It is about 500 units in the last place, as a short computation may lose.
ROUNDING = 1e-13
#: A point that is this far past the end of an interval is inside it. This must be well above ROUNDING.
SLACK = 1e-12
#: Added to a divisor that may be 0, this changes no normal result.
TINY = 1e-300
