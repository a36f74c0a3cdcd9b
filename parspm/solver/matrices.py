"""Store an interaction between fixed positions, for `kernels.matrices.matrix_sum`."""

from collections.abc import Mapping

import numpy as np

from parspm.arrays import Floats
from parspm.model.expression import Expr, evaluate
from parspm.native.intrinsics import PANEL
from parspm.solver.kernels.matrices import HEAD, cross_approximation
from parspm.solver.workspace import aligned

_MOST_ENTRIES, _HIGHEST_RANK = 1 << 22, 128
# Below this many steps or kernel evaluations, building the matrix costs more than it saves.
_FEWEST_STEPS, _FEWEST_PAIRS = 50, 10**6
# Factors must reproduce each entry to _ACCURACY of the largest. That is also a small relative error
# only if no entry is tiny, so a kernel that spans more than _RANGE stays dense.
_ACCURACY, _RANGE = 1e-13, 1e-5


def stored_matrix(kernel: Expr, targets: Floats, sources: Floats, values: Mapping[str, float], steps: int) -> Floats | None:
    """None where summing afresh at each step is better."""
    rows, columns = len(targets), len(sources)
    if rows * columns > _MOST_ENTRIES or steps < _FEWEST_STEPS or steps * rows * columns < _FEWEST_PAIRS:
        return None
    matrix = np.empty((rows, columns))
    block = max(1, (1 << 16) // columns)
    for first in range(0, rows, block):
        matrix[first : first + block] = evaluate(kernel, {**values, "x": targets[first : first + block, None], "y": sources})
    sizes = np.abs(matrix)
    if not np.isfinite(sizes.max()):
        return None
    rank, factors = 0, [matrix]
    if sizes.min() >= _RANGE * sizes.max():
        most = min(_HIGHEST_RANK, rows * columns // (rows + columns))
        left, right = np.empty((most, rows)), np.empty((most, columns))
        if rank := cross_approximation(matrix.copy(), left, right, _ACCURACY * sizes.max()):
            factors = [right[:rank], left[:rank].T]
    parts = [np.full(HEAD, float(rank)), *map(_panels, factors)]
    return np.concatenate(parts, out=aligned(sum(map(len, parts))))


def _panels(matrix: Floats) -> Floats:
    padded = np.pad(matrix, ((0, -len(matrix) % PANEL), (0, 0)))
    return padded.reshape(-1, PANEL, matrix.shape[1]).transpose(0, 2, 1).ravel()
