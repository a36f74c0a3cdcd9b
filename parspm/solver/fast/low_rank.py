"""Store an interaction between fixed positions as a matrix or its low-rank factors, for `kernels.matrix_product`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.model.expression import Expr
from parspm.model.states import STATE
from parspm.native.lanes import LANES
from parspm.solver.fast.cross_approximation import cross_approximation
from parspm.solver.kernels.matrix_product import GROUP, HEAD, LEFT, ODD, RIGHT, SCALES, TERMS
from parspm.solver.running.workspace import aligned


@dataclass(frozen=True)
class _MatrixSettings:
    most_entries: int = 1 << 22  # this is 32 MB
    highest_rank: int = 128  # each unit of rank costs a pass over the matrix
    fewest_steps: int = 50  # with fewer steps, or fewer pairs in all, building the matrix costs more than it saves
    fewest_pairs: int = 10**6
    block: int = 1 << 16  # so many entries are evaluated at a time, to stay in the cache
    accuracy: float = 1e-13  # of the largest entry: the factors reproduce each entry to this
    asymmetry: float = 0.1  # of that error: a matrix or its factors may be this far from symmetric
    each_half: float = 0.4  # of that error: the even and the odd half share what the asymmetry leaves
    least_entry: float = 1e-5  # of the largest: a smaller entry would lose its digits, so the matrix stays dense


_MATRIX = _MatrixSettings()


def stored_matrix(
    kernel: Expr, targets: Floats, sources: Floats, values: Mapping[str, float], steps: int
) -> Floats | None:
    """Return the kernel's matrix in one flat array, or None where summing afresh at each step is better."""
    rows, columns = len(targets), len(sources)
    is_worthwhile = steps >= _MATRIX.fewest_steps and steps * rows * columns >= _MATRIX.fewest_pairs
    if rows * columns > _MATRIX.most_entries or not is_worthwhile:
        return None
    matrix = np.empty((rows, columns))
    block = max(1, _MATRIX.block // columns)
    for first in range(0, rows, block):
        matrix[first : first + block] = STATE.evaluate(kernel, values, targets[first : first + block, None], sources)
    sizes = np.abs(matrix)
    largest = sizes.max()
    if not np.isfinite(largest):
        return None
    packed = None
    if sizes.min() >= _MATRIX.least_entry * largest:
        packed = _centrosymmetric(matrix, _MATRIX.accuracy * largest)
        packed = _factored(matrix, _MATRIX.accuracy * largest) if packed is None else packed
    packed = _packed(np.ones(columns), None, matrix.T) if packed is None else packed
    stored = aligned(len(packed))
    stored[:] = packed
    return stored


def _centrosymmetric(matrix: Floats, tolerance: float) -> Floats | None:
    """Factor a centrosymmetric matrix as two of half the size, for even and odd vectors (Cantoni and Butler 1976).

    An even function of x − y on equal cells gives such a matrix.
    """
    top, half = (len(matrix) + 1) // 2, (matrix.shape[1] + 1) // 2
    if not np.abs(matrix[:top] - matrix[::-1, ::-1][:top]).max() <= _MATRIX.asymmetry * tolerance:
        return None
    near, far = matrix[:top, :half], matrix[:top, ::-1][:, :half]
    even, odd = (_factored(0.5 * part, _MATRIX.each_half * tolerance) for part in (near + far, near - far))
    if even is None or odd is None:
        return None
    even[ODD] = len(even)
    return np.concatenate([even, odd])


def _factored(matrix: Floats, tolerance: float) -> Floats | None:
    """Return the packed low-rank factors, only one if they are symmetric, or None if the rank is too high."""
    rows, columns = matrix.shape
    most = min(_MATRIX.highest_rank, rows * columns // (rows + columns))
    left, right = np.empty((most, rows)), np.empty((most, columns))
    rank = cross_approximation(matrix.copy(), left, right, tolerance)
    if rank < 0:
        return None
    left, right = left[:rank], right[:rank]
    pivots = left[np.arange(rank), np.abs(left).argmax(axis=1)]
    if rows == columns and np.abs(left - pivots[:, None] * right).max(initial=0) <= _MATRIX.asymmetry * tolerance:
        return _packed(pivots, right, None)
    return _packed(np.ones(rank), right, left)


def _packed(scales: Floats, right: Floats | None, left: Floats | None) -> Floats:
    """Lay the factors out as `matrix_sum` reads them. Without `left`, that factor is the same as `right`."""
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
