"""Solve the Markov chain of an individual who switches between species at frozen rates, by matrix exponentials."""

import math

from parspm.native.intrinsics import offset
from parspm.native.jit import kernel
from parspm.native.signatures import RealPointer

# φ₁(z) = (exp(z) − 1)/z and φ₂(z) = (φ₁(z) − 1)/z.
# The series of φ₂ is exact to rounding with so many terms, for a matrix of at most this norm.
_TERMS, _SMALL_NORM = 13, 0.5


@kernel
def follow_switches(
    links: RealPointer,
    rates: RealPointer,
    count: int,
    span: float,
    is_newborn: bool,
    fates: RealPointer,
    stride: int,
    scratch: RealPointer,
) -> None:
    """Follow a unit of mass that starts the span in species 0 or, if it `is_newborn`, arrives there evenly.

    `links` has the number of species and of switches, and then each switch's source and target. `rates` has a row for
    each species' losses other than by switching, and then one for each switch. `fates` gains a row for the
    mass that ends in each species, and then one for the time lived in each.
    """
    size, switches = int(links[0]), int(links[1])
    own, masses, integrals = scratch, offset(scratch, size + switches), offset(scratch, 2 * size + switches)
    for i in range(count):
        is_new = i == 0
        for k in range(size + switches):
            is_new |= own[k] != span * rates[k * stride + i]
            own[k] = span * rates[k * stride + i]
        if is_new:
            _phi_functions(links, own, is_newborn, masses, integrals, offset(integrals, size))
        for k in range(size):
            fates[k * stride + i], fates[(size + k) * stride + i] = masses[k], span * integrals[k]


@kernel
def _times_matrix(
    links: RealPointer, rates: RealPointer, scale: float, vector: RealPointer, unit: int, out: RealPointer
) -> None:
    """Take a step of Horner's rule: `out` is unit vector number `unit` plus scale·A·vector, for the rate matrix A."""
    size = int(links[0])
    for k in range(size):
        out[k] = -scale * rates[k] * vector[k]
    for k in range(int(links[1])):
        moving = scale * rates[size + k] * vector[int(links[2 + 2 * k])]
        out[int(links[2 + 2 * k])] -= moving
        out[int(links[3 + 2 * k])] += moving
    out[unit] += 1.0


@kernel
def _phi_functions(
    links: RealPointer,
    rates: RealPointer,
    is_newborn: bool,
    masses: RealPointer,
    integrals: RealPointer,
    scratch: RealPointer,
) -> None:
    """Compute the first columns of exp(A), φ₁(A) and φ₂(A) by scaling and squaring (Skaflestad and Wright 2009)."""
    size, switches = int(links[0]), int(links[1])
    first, second, other = scratch, offset(scratch, size), offset(scratch, 2 * size)
    power, square = offset(scratch, 3 * size), offset(scratch, size * (3 + size))
    norm, scale, halvings = 0.0, 1.0, 0
    for k in range(size + switches):
        norm += abs(rates[k]) if k < size else 2 * abs(rates[k])
    while scale * norm > _SMALL_NORM and norm < math.inf:
        scale, halvings = scale / 2, halvings + 1
    for column in range(size - 1 if halvings else 0, -1, -1):
        for k in range(size):
            second[k] = 0.0
        for term in range(_TERMS + 2, 2, -1):
            _times_matrix(links, rates, scale / term, second, column, other)
            second, other = other, second
        _times_matrix(links, rates, scale / 2, second, column, first)
        _times_matrix(links, rates, scale, first, column, offset(power, column * size))
    for k in range(size):
        second[k] /= 2
    for _ in range(halvings):
        for k in range(size):
            masses[k], integrals[k] = first[k], first[k] + second[k]
            for j in range(size):
                masses[k] += power[j * size + k] * first[j]
                integrals[k] += power[j * size + k] * second[j]
                entry = 0.0
                for between in range(size):
                    entry += power[between * size + k] * power[j * size + between]
                square[j * size + k] = entry
        for k in range(size):
            first[k], second[k] = masses[k] / 2, integrals[k] / 4
        power, square = square, power
    for k in range(size):
        masses[k] = max(first[k] if is_newborn else power[k], 0.0)
        integrals[k] = max(second[k] if is_newborn else first[k], 0.0)
    _restore_balance(links, rates, masses, integrals)


@kernel
def _restore_balance(links: RealPointer, rates: RealPointer, masses: RealPointer, integrals: RealPointer) -> None:
    """Rescale so that those who remain and those who are lost add up, since squaring magnifies rounding."""
    size, entered, accounted = int(links[0]), 1.0, 0.0
    for k in range(size):
        lost = rates[k] * integrals[k]
        entered, accounted = entered + max(-lost, 0.0), accounted + masses[k] + max(lost, 0.0)
    for k in range(size):
        masses[k], integrals[k] = masses[k] * entered / accounted, integrals[k] * entered / accounted
