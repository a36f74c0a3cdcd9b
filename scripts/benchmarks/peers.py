"""The times of other programs, as multiples of a workload that any machine can run."""

import functools

from reference import baseline

from benchmarks.timing import one_core, seconds


@functools.cache
def yardstick() -> float:
    """The seconds that NumPy's Example 2 takes."""
    with one_core():
        return seconds(lambda: baseline.example2(2.5))
