"""The sum of a model's terms, with its Jacobian in sparse and dense parts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from parspm.arrays import Floats
from parspm.discretisations.galerkin.births import Matrix
from parspm.discretisations.galerkin.terms import Rates, Term


class Assembly(NamedTuple):
    """`rows` hold the residual, and its derivatives by the unknown scalars and the followed parameter.

    The derivatives by the masses are `held`, which is for fixed rates, plus the blocks that come `through_fields`.
    """

    rows: Floats
    held: coo_array
    through_fields: list[tuple[slice, slice, Floats]]

    def dense_jacobian(self) -> Floats:
        jacobian, scalars = self.held.toarray(), self.rows.shape[1] - 2
        jacobian[:, :scalars], jacobian[:, -1] = self.rows[:, 1:-1], self.rows[:, -1]
        for rows, columns, block in self.through_fields:
            jacobian[rows, columns] += block
        return jacobian


def _applied(factors: Sequence[Matrix], flow: Floats) -> Floats:
    for factor in reversed(factors):
        flow = factor @ flow
    return flow


def assemble(terms: Sequence[Term], rates: Rates, spans: Sequence[slice], point: Floats) -> Assembly:
    """Sum and linearise the terms at a point, in which the species' masses are at `spans`, after the scalars."""
    rows, entries, through_fields = np.zeros((len(point) - 1, spans[0].start + 2)), [], []
    for term in terms:
        rate, span, matrix = term.rate(rates), spans[term.species], term.matrix
        target = slice(term.row, term.row + matrix.shape[0])
        masses = point[span] if term.is_per_head else np.ones(matrix.shape[1])
        rows[target] += _applied(term.factors, masses[:, None] * rate.rows)
        if term.by_parameter is not None:
            rows[target, -1] += _applied([term.by_parameter, *term.factors[1:]], masses * rate.values)
        if term.is_per_head:
            entries.append((matrix.data * rate.values[matrix.col], target.start + matrix.row, span.start + matrix.col))
        for field, slopes in rate.by_fields:
            block = _applied(term.factors, (slopes * masses)[:, None] * field.by_masses)
            through_fields.append((target, spans[field.species], block))
    data, *indices = map(np.concatenate, zip(*entries, strict=True))
    return Assembly(rows, coo_array((data, tuple(indices)), shape=(len(rows), len(point))), through_fields)
