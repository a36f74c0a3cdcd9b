"""Names for the array types that cross package boundaries, and two operations on them.

NumPy's own `diff` and `append` take several times as long as these on the short arrays of a small task.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]


def differences(values: Floats) -> Floats:
    """Between neighbours along the last axis."""
    return values[..., 1:] - values[..., :-1]


def running_sums(values: Floats) -> Floats:
    """The sum before each value, and then that of all."""
    sums = np.zeros(len(values) + 1)
    np.add.accumulate(values, out=sums[1:])
    return sums
