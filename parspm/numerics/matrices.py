"""A sparse matrix with an update of low rank, and the operations that apply alike to it and to a dense one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from parspm.arrays import Floats, Integers

#: A NumPy array, or a `SparseMatrix`.
Matrix: TypeAlias = Any


def _csr(matrix: Any) -> Any:
    return matrix if isinstance(matrix, csr_array) else csr_array(matrix)


def _stacked(blocks: Sequence[Any], axis: int) -> Any:
    return (hstack if axis else vstack)([_csr(block) for block in blocks], format="csr")


def _with_entries(pattern: Any, entries: Floats) -> Any:
    return csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)


def _by_row(matrix: Any, values: Any) -> Any:
    """Return the value of its row for each entry of a CSR matrix."""
    return np.repeat(values, np.diff(matrix.indptr))


def _row_maxima(matrix: Any, scales: Floats) -> Floats:
    maxima, is_filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    if matrix.nnz:
        terms = np.abs(matrix.data) * scales[matrix.indices]
        maxima[is_filled] = np.maximum.reduceat(terms, matrix.indptr[:-1][is_filled])
    return maxima


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """The matrix `base + left @ right`, of three CSR arrays. The product is never formed, since it would be dense."""

    base: Any
    left: Any
    right: Any

    @classmethod
    def of(cls, base: Any) -> "SparseMatrix":
        rows, columns = base.shape
        return cls(_csr(base), _csr((rows, 0)), _csr((0, columns)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape[0], self.base.shape[1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray((self.base + self.left @ self.right).toarray(), dtype)

    def __matmul__(self, vector: Floats) -> Floats:
        return np.asarray(self.base @ vector + self.left @ (self.right @ vector))

    def __abs__(self) -> "SparseMatrix":
        """Return a bound on the entries' moduli, in which nothing cancels."""
        return SparseMatrix(*(_with_entries(one, np.abs(one.data)) for one in (self.base, self.left, self.right)))

    def __getitem__(self, key: int | tuple[Any, Any]) -> Any:
        """Return one row as a vector, or the block of some rows and columns, as slices or as `np.ix_` gives them."""
        if isinstance(key, int):
            return np.asarray(self[[key], :])[0]
        rows, columns = (part if isinstance(part, slice) else np.ravel(part) for part in key)
        if isinstance(rows, slice) and rows == slice(None):
            return SparseMatrix(self.base[:, columns], self.left, self.right[:, columns])
        return SparseMatrix(self.base[rows], self.left[rows], self.right)[:, columns]

    def augmented(self) -> Any:
        """Return the sparse matrix that has `right @ x` as further unknowns, and the same determinant as this one."""
        if not (rank := self.right.shape[0]):
            return self.base
        units = _row_maxima(self.right, np.ones(self.shape[1]))
        units[units == 0] = 1.0
        left = _with_entries(self.left, self.left.data * units[self.left.indices])
        right = _with_entries(self.right, -self.right.data / _by_row(self.right, units))
        return _stacked([_stacked([self.base, left], 1), _stacked([right, np.eye(rank)], 1)], 0)


def bordered(matrix: Matrix, row: Floats) -> Matrix:
    """Return the matrix with one more row at the bottom."""
    if isinstance(matrix, np.ndarray):
        return np.concatenate((matrix, row[None]))
    left = _stacked([matrix.left, (1, matrix.left.shape[1])], 0)
    return SparseMatrix(_stacked([matrix.base, row[None]], 0), left, matrix.right)


def scaled(matrix: Matrix, rows: Floats, columns: Floats | None = None) -> Matrix:
    """Multiply each row by its factor, and each column too if those are given."""
    if isinstance(matrix, np.ndarray):
        return (matrix if columns is None else matrix * columns) * rows[:, None]
    base, left, right = matrix.base, matrix.left, matrix.right
    if columns is not None:
        base, right = (_with_entries(one, one.data * columns[one.indices]) for one in (base, right))
    base, left = (_with_entries(one, one.data * _by_row(one, rows)) for one in (base, left))
    return SparseMatrix(base, left, right)


def largest_terms(matrix: Matrix, scales: Floats) -> Floats:
    """Return the largest modulus in each row, after each column is multiplied by its scale."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.abs(matrix * scales).max(axis=1, initial=0.0, where=scales > 0))
    return np.maximum(_row_maxima(matrix.base, scales), _row_maxima(matrix.left, _row_maxima(matrix.right, scales)))


def plus_product(matrix: Matrix, left: Any, right: Any) -> Matrix:
    """Add the product of a matrix with few columns and one with few rows."""
    if isinstance(matrix, np.ndarray):
        return matrix + left.dot(right)
    if not right.shape[0]:
        return matrix
    if not matrix.right.shape[0]:
        return SparseMatrix(matrix.base, _csr(left), _csr(right))
    return SparseMatrix(matrix.base, _stacked([matrix.left, left], 1), _stacked([matrix.right, right], 0))


def plus_diagonal(matrix: Matrix, entries: Any) -> Matrix:
    """Add an entry, which may be complex, to each row's element on the diagonal."""
    places = np.arange(len(entries) + 1)
    if isinstance(matrix, np.ndarray):
        matrix = matrix.astype(np.result_type(matrix, entries))
        matrix[places[:-1], places[:-1]] += entries
        return matrix
    diagonal = csr_array((entries, places[:-1], places), shape=matrix.shape)
    return SparseMatrix(matrix.base + diagonal, matrix.left, matrix.right)


def with_last_column(matrix: Matrix, column: Floats) -> Matrix:
    """Return the matrix with its last column replaced."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix.copy()
        matrix[:, -1] = column
        return matrix
    rest = matrix[:, :-1]
    right = _stacked([rest.right, (rest.right.shape[0], 1)], 1)
    return SparseMatrix(_stacked([rest.base, column[:, None]], 1), rest.left, right)


def with_identity_at(matrix: Matrix, places: Integers) -> Matrix:
    """Replace these rows and columns by those of the identity matrix. A dense matrix is changed in place."""
    if isinstance(matrix, np.ndarray):
        matrix[places], matrix[:, places] = 0.0, 0.0
        matrix[places, places] = 1.0
        return matrix
    rows, columns = (np.isin(np.arange(count), places) for count in matrix.shape)
    base, left, right = matrix.base, matrix.left, matrix.right
    cleared = SparseMatrix(
        _with_entries(base, np.where(_by_row(base, rows) | columns[base.indices], 0.0, base.data)),
        _with_entries(left, np.where(_by_row(left, rows), 0.0, left.data)),
        _with_entries(right, np.where(columns[right.indices], 0.0, right.data)),
    )
    return plus_diagonal(cleared, rows.astype(float))
