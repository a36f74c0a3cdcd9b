"""Sum an interaction between particles that never move, from a stored matrix or its low-rank factors."""

from parspm.codegen import work as w
from parspm.native.intrinsics import as_bits, from_bits, offset, reals, select
from parspm.native.jit import inline, kernel
from parspm.native.lanes import LANES, load, multiply_add, spread, store, total
from parspm.native.signatures import IntegerPointer, RealPointer

#: A stored matrix starts with HEAD numbers: its count of terms, and where its right factor, its left
#: factor and its scales begin. A dense one has a term for each source, and no right factor. A centrosymmetric
#: one is two of half the size, for the even and the odd part of the masses; ODD says where the second begins.
HEAD = 8
TERMS, RIGHT, LEFT, SCALES, ODD = range(5)
#: Terms are padded with zeros to whole groups, and each of their rows to whole LANES.
GROUP = 4
# A factored kernel has no tiny entries, so a source this much lighter than the heaviest adds less than
# rounding does, and would only make slow subnormal products. As a target, it is treated like any other.
_NEGLIGIBLE = 1e-26


@kernel
def matrix_sum(
    work: IntegerPointer, address: int, masses: RealPointer, sources: int, out: RealPointer, targets: int
) -> None:
    """Set `out` to the product of the masses and the matrix at `address`, which `fast.low_rank` has stored."""
    head, felt, stride = reals(address), reals(work[w.ROWS]), work[w.STRIDE]
    heaviest = 0
    for j in range(sources, _padded(sources)):
        masses[j] = 0.0
    for j in range(_padded(sources)):
        heaviest = max(heaviest, as_bits(masses[j]))
    floor, terms = _NEGLIGIBLE * from_bits(heaviest) if head[RIGHT] else 0.0, offset(felt, stride)
    for j in range(_padded(sources)):
        felt[j] = select(masses[j] > floor, masses[j], 0.0)
    if not head[ODD]:
        _product(head, felt, sources, terms, out, targets)
        return
    even, odd, half = offset(felt, 2 * stride), offset(felt, 3 * stride), (sources + 1) // 2
    for j in range(half):
        even[j], odd[j] = felt[j] + felt[sources - 1 - j], felt[j] - felt[sources - 1 - j]
    if sources % 2:
        even[half - 1] = felt[half - 1]
    for j in range(half, _padded(half)):
        even[j] = odd[j] = 0.0
    rows = (targets + 1) // 2
    _product(head, even, half, terms, felt, rows)
    _product(offset(head, int(head[ODD])), odd, half, terms, even, rows)
    for i in range(rows):
        out[targets - 1 - i] = felt[i] - even[i]
    for i in range(rows):
        out[i] = felt[i] + even[i]


@inline
def _padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@kernel
def _product(
    head: RealPointer, masses: RealPointer, sources: int, terms: RealPointer, out: RealPointer, targets: int
) -> None:
    """Set out = Σₖ left[k]·scale[k]·(right[k]·masses). For a symmetric kernel the two factors are one array."""
    right, left, scales = offset(head, int(head[RIGHT])), offset(head, int(head[LEFT])), offset(head, int(head[SCALES]))
    wide, tall, zero = _padded(sources), _padded(targets), spread(0.0)
    if head[RIGHT]:
        first, last = 0, wide
        while last - first > LANES and _is_zero(offset(masses, first)):
            first += LANES
        while last - first > LANES and _is_zero(offset(masses, last - LANES)):
            last -= LANES
        for k in range(0, int(head[TERMS]), GROUP):
            row, a, b, c, d = offset(right, k * wide), zero, zero, zero, zero
            for j in range(first, last, LANES):
                m = load(masses, j)
                a, b = multiply_add(load(row, j), m, a), multiply_add(load(row, wide + j), m, b)
                c, d = multiply_add(load(row, 2 * wide + j), m, c), multiply_add(load(row, 3 * wide + j), m, d)
            terms[k], terms[k + 1] = total(a) * scales[k], total(b) * scales[k + 1]
            terms[k + 2], terms[k + 3] = total(c) * scales[k + 2], total(d) * scales[k + 3]
    else:
        terms = masses
    for i in range(0, tall, LANES):
        store(out, i, zero)
    for k in range(0, int(head[TERMS]), GROUP):
        row, a, b = offset(left, k * tall), spread(terms[k]), spread(terms[k + 1])
        c, d = spread(terms[k + 2]), spread(terms[k + 3])
        for i in range(0, tall, LANES):
            part = multiply_add(b, load(row, tall + i), multiply_add(a, load(row, i), load(out, i)))
            store(out, i, multiply_add(d, load(row, 3 * tall + i), multiply_add(c, load(row, 2 * tall + i), part)))


@inline
def _is_zero(lanes: RealPointer) -> bool:
    bits = 0
    for j in range(LANES):
        bits |= as_bits(lanes[j])
    return bits == 0
