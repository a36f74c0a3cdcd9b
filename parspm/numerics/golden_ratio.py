"""The golden ratio places samples so that they are in step with no period, and miss every round number."""

#: The golden ratio less 1. No number is harder to approximate by fractions, so its multiples modulo 1 fill the unit
#: interval evenly. Checkpoints count checks that are placed by this exact value.
GOLDEN = (5**0.5 - 1) / 2
#: The shorter part of an interval that is divided in the golden ratio.
GOLDEN_SECTION = 1 - GOLDEN
