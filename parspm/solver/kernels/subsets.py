"""Replace many particles with several states by a subset of them that has the same low moments in each cell.

By Carathéodory's theorem, as many particles as there are moments suffice. Their masses are positive, and they stay
where they were, and so inside the domain.
"""

import math

from parspm.native.intrinsics import address_of, integers, offset
from parspm.native.jit import kernel
from parspm.native.signatures import IntegerPointer, RealPointer
from parspm.solver.kernels.rows import copy_state

# Room for the moments of degree 2 in 8 states.
_MOST = 48
# `reduce_cell` works in the reals that follow the table of moments.
_TABLE = 2 * _MOST
# A moment that the earlier ones give to within this is no further condition.
_DEPENDENT = 1e-11
_GONE, _FREE = -2, -1


@kernel
def list_moments(scales: RealPointer, axes: int, table: RealPointer) -> int:
    """Each monomial in the states that vary, as an earlier one times one state. Returns their number."""
    varying = 0
    for axis in range(axes):
        varying += scales[axis] > 0
    table[0] = table[_MOST] = 0.0
    first, count = 0, 1
    for _ in range(4 if varying <= 2 else 3 if varying == 3 else 2):
        last = count
        for earlier in range(first, last):
            for axis in range(int(table[_MOST + earlier]), axes):
                if scales[axis] > 0:
                    table[count], table[_MOST + count] = earlier, axis
                    count += 1
        first = last
    return count


@kernel
def reduce_cell(
    x: RealPointer, m: RealPointer, count: int, moments: int, table: RealPointer, axes: int, stride: int
) -> int:
    """Each round treats twice as many groups of particles as there are moments, and so drops half of them."""
    centres, scales, point = offset(table, _TABLE), offset(table, _TABLE + 8), offset(table, _TABLE + 16)
    terms = offset(point, 8)
    before, after = offset(terms, _MOST), offset(terms, 3 * _MOST)
    roles, matrix = integers(address_of(offset(terms, 5 * _MOST))), offset(terms, 8 * _MOST)
    while count > moments:
        for axis in range(axes):
            low = high = x[axis * stride]
            for i in range(count):
                low, high = min(low, x[axis * stride + i]), max(high, x[axis * stride + i])
            centres[axis], scales[axis] = 0.5 * (low + high), 2 / (high - low) if high - low > 1e-300 else 0.0
        groups, total = min(count, 2 * moments), 0.0
        for group in range(groups):
            first, stop, mass = group * count // groups, (group + 1) * count // groups, 0.0
            for i in range(first, stop):
                mass += m[i]
            before[group], after[group], total = mass, mass, total + mass
            for k in range(moments):
                matrix[k * groups + group] = 0.0
            for i in range(first, stop):
                for axis in range(axes):
                    point[axis] = (x[axis * stride + i] - centres[axis]) * scales[axis]
                terms[0] = m[i] / mass
                for k in range(1, moments):
                    terms[k] = terms[int(table[k])] * point[int(table[_MOST + k])]
                for k in range(moments):
                    matrix[k * groups + group] += terms[k]
        _eliminate(matrix, after, roles, moments, groups)
        left, kept = 0.0, 0
        for group in range(groups):
            left += after[group]
        for group in range(groups):
            for i in range(group * count // groups, (group + 1) * count // groups):
                mass = m[i] / before[group] * (after[group] * (total / left))
                if mass > 0:
                    copy_state(x, i, x, kept, axes, stride)
                    m[kept] = mass
                    kept += 1
        count = kept
    return count


@kernel
def _eliminate(matrix: RealPointer, masses: RealPointer, roles: IntegerPointer, rows: int, columns: int) -> None:
    """Empty all but one column for each independent row, and keep the product of the matrix and the masses.

    A column's role is _GONE, _FREE, or the row for which it is in the basis.
    """
    basis = offset(roles, columns)
    for column in range(columns):
        roles[column] = _FREE
    for row in range(rows):
        basis[row] = _pivot(matrix, roles, row, rows, columns, _DEPENDENT)
    for column in range(columns):
        while roles[column] == _FREE:
            moved, emptied = masses[column], -1
            for row in range(rows):
                entry = matrix[row * columns + column]
                if basis[row] >= 0 and masses[basis[row]] + moved * entry < 0:
                    moved, emptied = masses[basis[row]] / -entry, row
            for row in range(rows):
                if basis[row] >= 0:
                    masses[basis[row]] = max(masses[basis[row]] + moved * matrix[row * columns + column], 0.0)
            masses[column] -= moved
            gone = column if emptied < 0 else basis[emptied]
            masses[gone], roles[gone] = 0.0, _GONE
            if emptied >= 0:
                basis[emptied] = _pivot(matrix, roles, emptied, rows, columns, 0.0)


@kernel
def _pivot(matrix: RealPointer, roles: IntegerPointer, row: int, rows: int, columns: int, least: float) -> int:
    """Bring the free column with the row's largest entry into the basis, which is stable. −1 if there is none."""
    own, chosen = offset(matrix, row * columns), -1
    for column in range(columns):
        if roles[column] == _FREE and least < abs(own[column]) < math.inf:
            chosen, least = column, abs(own[column])
    if chosen < 0:
        return chosen
    roles[chosen], pivot = row, own[chosen]
    for column in range(columns):
        own[column] = own[column] / pivot if roles[column] != _GONE else 0.0
    for k in range(rows):
        other = offset(matrix, k * columns)
        factor = other[chosen]
        if k != row and factor != 0:
            for column in range(columns):
                other[column] -= factor * own[column]
    return chosen
