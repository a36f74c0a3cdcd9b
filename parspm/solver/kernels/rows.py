"""Add, remove and reorder particles that have any number of states.

`x` is the row of the first state, and each of the other `axes` lies `stride` items after the one before.
"""

from parspm.native.intrinsics import address_of, as_bits, integers
from parspm.native.jit import inline, kernel
from parspm.native.signatures import RealPointer
from parspm.solver.kernels.particles import VANISHED

_MIXER = 0x2545F4914F6CDD1D  # a large odd multiplier spreads a state's bits over its hash


@inline
def copy_state(x: RealPointer, i: int, to_x: RealPointer, j: int, axes: int, stride: int) -> None:
    for axis in range(axes):
        to_x[axis * stride + j] = x[axis * stride + i]


@inline
def swap(x: RealPointer, m: RealPointer, i: int, j: int, axes: int, stride: int) -> None:
    m[i], m[j] = m[j], m[i]
    for axis in range(axes):
        x[axis * stride + i], x[axis * stride + j] = x[axis * stride + j], x[axis * stride + i]


@kernel
def append_all(
    x: RealPointer, m: RealPointer, count: int, new_x: RealPointer, new_m: RealPointer, new: int, axes: int, stride: int
) -> int:
    for axis in range(axes):
        for i in range(new):
            x[axis * stride + count + i] = new_x[axis * stride + i]
    for i in range(new):
        m[count + i] = new_m[i]
    return count + new


@kernel
def append_present(
    x: RealPointer, m: RealPointer, count: int, new_x: RealPointer, new_m: RealPointer, new: int, axes: int, stride: int
) -> int:
    """Append the new particles that have mass."""
    for i in range(new):
        if new_m[i] > 0:
            copy_state(new_x, i, x, count, axes, stride)
            m[count] = new_m[i]
            count += 1
    return count


@kernel
def append_displaced(
    x: RealPointer,
    m: RealPointer,
    count: int,
    first: int,
    axis: int,
    places: RealPointer,
    masses: RealPointer,
    axes: int,
    stride: int,
) -> int:
    """Append copies of the `first` particles, with these `masses` and at these `places` along one axis."""
    for i in range(first):
        if masses[i] > 0:
            copy_state(x, i, x, count, axes, stride)
            x[axis * stride + count], m[count] = places[i], masses[i]
            count += 1
    return count


@kernel
def keep_present(x: RealPointer, m: RealPointer, count: int, axes: int, stride: int) -> int:
    """Drop the particles whose mass has underflowed, and return the number of the others."""
    kept = 0
    for i in range(count):
        if m[i] >= VANISHED:
            if kept < i:
                copy_state(x, i, x, kept, axes, stride)
                m[kept] = m[i]
            kept += 1
    return kept


@kernel
def make_atoms(x: RealPointer, m: RealPointer, atoms: int, first: int, stop: int, axes: int, stride: int) -> int:
    """Move a range of particles up to the `atoms`, which come before all others. Returns the new number of those."""
    for i in range(first, stop):
        swap(x, m, i, atoms + i - first, axes, stride)
    return atoms + stop - first


@kernel
def join_equal(
    x: RealPointer, m: RealPointer, count: int, atoms: int, axes: int, spare: RealPointer, stride: int
) -> tuple[int, int]:
    """Merge particles of equal state, found in a hash table with linear probing. Return the new `count` and `atoms`."""
    table, size = integers(address_of(spare)), 2
    while size < 2 * count:
        size *= 2
    for slot in range(size):
        table[slot] = -1
    kept = kept_atoms = 0
    for i in range(count):
        code = 0
        for axis in range(axes):
            code = (code ^ (code >> 32) ^ as_bits(x[axis * stride + i])) * _MIXER
        slot = (((code ^ (code >> 32)) * _MIXER) >> 32) & (size - 1)
        while table[slot] >= 0 and not _is_same(x, i, table[slot], axes, stride):
            slot = (slot + 1) & (size - 1)
        if table[slot] >= 0:
            m[table[slot]] += m[i]
        elif m[i] > 0:
            copy_state(x, i, x, kept, axes, stride)
            m[kept], table[slot] = m[i], kept
            kept += 1
            kept_atoms += i < atoms
    return kept, kept_atoms


@inline
def _is_same(x: RealPointer, i: int, j: int, axes: int, stride: int) -> bool:
    is_same = True
    for axis in range(axes):
        is_same &= x[axis * stride + i] == x[axis * stride + j]
    return is_same


@kernel
def merge_successive(
    x: RealPointer, m: RealPointer, count: int, tolerance: float, axes: int, _: RealPointer, stride: int
) -> int:
    """Merge successive cohorts whose states differ by at most `tolerance` times their distance from the newest."""
    kept = i = 0
    while i < count:
        stop, mass = i + 1, m[i]
        while stop < count:
            is_near = True
            for axis in range(axes):
                anchor, newest = x[axis * stride + i], x[axis * stride + count - 1]
                is_near &= abs(x[axis * stride + stop] - anchor) <= tolerance * abs(anchor - newest)
            if not is_near:
                break
            mass += m[stop]
            stop += 1
        for axis in range(axes):
            anchor, shift = x[axis * stride + i], 0.0
            for j in range(i + 1, stop if mass > 0 else 0):
                shift += m[j] / mass * (x[axis * stride + j] - anchor)
            x[axis * stride + kept] = anchor + shift
        m[kept] = mass
        kept, i = kept + 1, stop
    return kept
