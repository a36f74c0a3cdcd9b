"""Store an interaction between fixed positions, for `kernels.matrices.matrix_sum`."""

from collections.abc import Mapping

import numpy as np

from parspm.arrays import Floats
from parspm.model.expression import Expr, evaluate
from parspm.solver.kernels.matrices import GROUP, HEAD, STRETCH, cross_approximation
from parspm.solver.workspace import aligned

_MOST_ENTRIES, _HIGHEST_RANK = 1 << 22, 128
# Below this many steps or kernel evaluations, building the matrix costs more than it saves.
_FEWEST_STEPS, _FEWEST_PAIRS = 50, 10**6
# Factors must reproduce each entry to _ACCURACY of the largest. That is also a small relative error
# only if no entry is tiny, so a kernel that spans more than _RANGE stays dense.
_ACCURACY, _RANGE = 1e-13, 1e-5


def stored_matrix(
    kernel: Expr, targets: Floats, sources: Floats, values: Mapping[str, float], steps: int
) -> Floats | None:
    """None where summing afresh at each step is better."""
    rows, columns = len(targets), len(sources)
    if rows * columns > _MOST_ENTRIES or steps < _FEWEST_STEPS or steps * rows * columns < _FEWEST_PAIRS:
        return None
    matrix = np.empty((rows, columns))
    block = max(1, (1 << 16) // columns)
    for first in range(0, rows, block):
        matrix[first : first + block] = evaluate(
            kernel, {**values, "x": targets[first : first + block, None], "y": sources}
        )
    sizes = np.abs(matrix)
    if not np.isfinite(sizes.max()):
        return None
    if sizes.min() >= _RANGE * sizes.max():
        most, tolerance = min(_HIGHEST_RANK, rows * columns // (rows + columns)), _ACCURACY * sizes.max()
        left, right = np.empty((most, rows)), np.empty((most, columns))
        if rank := cross_approximation(matrix.copy(), left, right, tolerance):
            left, right = left[:rank], right[:rank]
            pivots = left[np.arange(rank), np.abs(left).argmax(axis=1)]
            if rows == columns and np.abs(left - pivots[:, None] * right).max() <= 0.1 * tolerance:
                return _packed(pivots, right, None)
            return _packed(np.ones(rank), right, left)
    return _packed(np.ones(columns), None, matrix.T)


def _packed(scales: Floats, right: Floats | None, left: Floats | None) -> Floats:
    """Without `left`, it is the same as `right`."""
    spare = -len(scales) % GROUP
    factors = [np.pad(f, ((0, spare), (0, -f.shape[1] % STRETCH))).ravel() for f in (right, left) if f is not None]
    head, end = np.zeros(HEAD), HEAD + sum(map(len, factors))
    head[:4] = len(scales), HEAD * (right is not None), end - len(factors[-1]), end
    return np.concatenate([head, *factors, scales, np.zeros(spare)], out=aligned(end + len(scales) + spare))
