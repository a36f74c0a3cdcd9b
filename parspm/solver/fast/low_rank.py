"""Store an interaction between fixed positions, for `kernels.matrix_product.matrix_sum`."""

from collections.abc import Mapping

import numpy as np

from parspm.arrays import Floats
from parspm.model.expression import Expr
from parspm.model.states import STATE
from parspm.native.lanes import LANES
from parspm.solver.fast.cross_approximation import cross_approximation
from parspm.solver.kernels.matrix_product import GROUP, HEAD, LEFT, ODD, RIGHT, SCALES, TERMS
from parspm.solver.running.workspace import aligned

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
        matrix[first : first + block] = STATE.evaluate(kernel, values, targets[first : first + block, None], sources)
    sizes = np.abs(matrix)
    largest = sizes.max()
    if not np.isfinite(largest):
        return None
    packed = None
    if sizes.min() >= _RANGE * largest:
        packed = _mirrored(matrix, _ACCURACY * largest)
        packed = _factored(matrix, _ACCURACY * largest) if packed is None else packed
    packed = _packed(np.ones(columns), None, matrix.T) if packed is None else packed
    stored = aligned(len(packed))
    stored[:] = packed
    return stored


def _mirrored(matrix: Floats, tolerance: float) -> Floats | None:
    """A matrix that is the same turned half round, such as that of an even function of x − y on equal
    cells, maps even masses to even values and odd to odd. The two maps together cost half as much."""
    top, half = (len(matrix) + 1) // 2, (matrix.shape[1] + 1) // 2
    if not np.abs(matrix[:top] - matrix[::-1, ::-1][:top]).max() <= 0.1 * tolerance:
        return None
    near, far = matrix[:top, :half], matrix[:top, ::-1][:, :half]
    even, odd = (_factored(0.5 * part, 0.4 * tolerance) for part in (near + far, near - far))
    if even is None or odd is None:
        return None
    even[ODD] = len(even)
    return np.concatenate([even, odd])


def _factored(matrix: Floats, tolerance: float) -> Floats | None:
    rows, columns = matrix.shape
    most = min(_HIGHEST_RANK, rows * columns // (rows + columns))
    left, right = np.empty((most, rows)), np.empty((most, columns))
    rank = cross_approximation(matrix.copy(), left, right, tolerance)
    if rank < 0:
        return None
    left, right = left[:rank], right[:rank]
    pivots = left[np.arange(rank), np.abs(left).argmax(axis=1)]
    if rows == columns and np.abs(left - pivots[:, None] * right).max(initial=0) <= 0.1 * tolerance:
        return _packed(pivots, right, None)
    return _packed(np.ones(rank), right, left)


def _packed(scales: Floats, right: Floats | None, left: Floats | None) -> Floats:
    """Without `left`, it is the same as `right`."""
    factors = [_padded(factor, (GROUP, LANES)) for factor in (right, left) if factor is not None]
    head, end = np.zeros(HEAD), HEAD + sum(map(len, factors))
    head[TERMS], head[LEFT], head[SCALES] = len(scales), end - len(factors[-1]), end
    if right is not None:
        head[RIGHT] = HEAD
    return np.concatenate([head, *factors, _padded(scales, (LANES,))])


def _padded(array: Floats, multiples: tuple[int, ...]) -> Floats:
    padded = np.zeros([size + -size % multiple for size, multiple in zip(array.shape, multiples, strict=True)])
    padded[tuple(map(slice, array.shape))] = array
    return padded.ravel()
