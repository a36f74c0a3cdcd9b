"""Carathéodory recombination (Litterer and Lyons 2012) replaces particles by a subset with the same low moments.

By Carathéodory's theorem, as many particles as there are moments suffice. Their masses are positive, and they stay
where they were, and so inside the domain.
"""

import math

from parspm.measures.rounding import TINY
from parspm.native.intrinsics import address_of, integers, offset
from parspm.native.jit import kernel
from parspm.native.signatures import IntegerPointer, RealPointer
from parspm.solver.kernels.rows import copy_state

#: The scratch memory has room for so many states, and for their 45 moments up to degree 2.
MOST_AXES, _MOST_MOMENTS = 8, 48
# `reduce_cell` works in the reals that follow the table of moments.
_TABLE = 2 * _MOST_MOMENTS
# A moment that the earlier ones give to within this is no further condition.
_DEPENDENT = 1e-11
_EMPTIED, _FREE = -2, -1


@kernel
def list_moments(scales: RealPointer, axes: int, table: RealPointer) -> int:
    """List the monomials in the states of nonzero scale, each as an earlier one times a state. Return their number.

    The degree is 4 in up to two states, 3 in three, and 2 in more, to keep the monomials few.
    """
    varying = 0
    for axis in range(axes):
        varying += scales[axis] > 0
    table[0] = table[_MOST_MOMENTS] = 0.0
    first, count = 0, 1
    for _ in range(4 if varying <= 2 else 3 if varying == 3 else 2):
        last = count
        for earlier in range(first, last):
            for axis in range(int(table[_MOST_MOMENTS + earlier]), axes):
                if scales[axis] > 0:
                    table[count], table[_MOST_MOMENTS + count] = earlier, axis
                    count += 1
        first = last
    return count


@kernel
def reduce_cell(
    x: RealPointer, m: RealPointer, count: int, moments: int, table: RealPointer, axes: int, stride: int
) -> int:
    """Reduce the particles to at most `moments`. Each round cuts them into twice that many groups, and drops half."""
    centres, scales = offset(table, _TABLE), offset(table, _TABLE + MOST_AXES)
    point, terms = offset(scales, MOST_AXES), offset(scales, 2 * MOST_AXES)
    before, after = offset(terms, _MOST_MOMENTS), offset(terms, 3 * _MOST_MOMENTS)
    roles, matrix = integers(address_of(offset(terms, 5 * _MOST_MOMENTS))), offset(terms, 8 * _MOST_MOMENTS)
    while count > moments:
        for axis in range(axes):
            low = high = x[axis * stride]
            for i in range(count):
                low, high = min(low, x[axis * stride + i]), max(high, x[axis * stride + i])
            centres[axis], scales[axis] = 0.5 * (low + high), 2 / (high - low) if high - low > TINY else 0.0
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
                    terms[k] = terms[int(table[k])] * point[int(table[_MOST_MOMENTS + k])]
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
    """Empty all but one column for each independent row by simplex pivots, which keep matrix·masses and the signs.

    A column's role is _EMPTIED, _FREE, or the row for which it is in the basis.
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
            masses[gone], roles[gone] = 0.0, _EMPTIED
            if emptied >= 0:
                basis[emptied] = _pivot(matrix, roles, emptied, rows, columns, 0.0)


@kernel
def _pivot(matrix: RealPointer, roles: IntegerPointer, row: int, rows: int, columns: int, least: float) -> int:
    """Make a Gauss–Jordan pivot on the row's largest free entry. Return its column, or −1 if there is none."""
    own, chosen = offset(matrix, row * columns), -1
    for column in range(columns):
        if roles[column] == _FREE and least < abs(own[column]) < math.inf:
            chosen, least = column, abs(own[column])
    if chosen < 0:
        return chosen
    roles[chosen], pivot = row, own[chosen]
    for column in range(columns):
        own[column] = own[column] / pivot if roles[column] != _EMPTIED else 0.0
    for k in range(rows):
        other = offset(matrix, k * columns)
        factor = other[chosen]
        if k != row and factor != 0:
            for column in range(columns):
                other[column] -= factor * own[column]
    return chosen
