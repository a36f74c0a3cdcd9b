"""Average a result over a window of time, so that an oscillation within the window cancels."""

import numpy as np

from parspm.arrays import Floats


def tapered_mean(edges: Floats, rows: Floats) -> Floats:
    """Return the mean of `rows`, each of which holds between two successive `edges`.

    An incomplete period would bias a plain mean. Here the weights fall smoothly to 0 at both ends of the window, as in
    a weighted Birkhoff average (Das et al., 2017), so the bias falls quickly with the number of periods.
    """
    middles = (edges[:-1] + edges[1:]) / 2 - edges[0]
    weights = np.diff(edges) * np.sin(np.pi * middles / (edges[-1] - edges[0])) ** 4
    return np.asarray((rows * weights[:, None]).sum(axis=0) / weights.sum())
