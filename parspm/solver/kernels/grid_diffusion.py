"""Solve ∂ₜμ = ∂ₓₓ(D μ) by finite volumes along one axis of a grid, with no flux through its ends."""

import math

from parspm.native.intrinsics import offset, reals
from parspm.native.jit import kernel
from parspm.native.signatures import RealPointer

# The two-stage SDIRK method of Alexander (1977) is second order and L-stable. For a linear equation, it comes to two
# implicit Euler steps of this length, and an extrapolation beyond the second.
_STAGE = 1 - math.sqrt(0.5)
_EXTRAPOLATION = math.sqrt(2)


@kernel
def diffuse_on_grid(
    m: RealPointer, count: int, diffusion: RealPointer, span: float, grid_at: int, spare: RealPointer, stride: int
) -> None:
    """Diffuse the masses `m` for the time `span`, along each line of the grid.

    At the address `grid_at` are the number of cells, `inner` (the distance in `m` between two neighbouring cells of
    a line), and the cells' edges.

    No linear rule of second order is positive at every step (Bolley and Crouzeix 1978). This one fails only on a spike
    that is narrower than a step's diffusion length. There negative masses are set to 0, and the line is rescaled.
    """
    grid = reals(grid_at)
    cells, inner, edges = int(grid[0]), int(grid[1]), offset(grid, 2)
    up, down, pivots = spare, offset(spare, stride), offset(spare, 2 * stride)
    once, twice = offset(spare, 3 * stride), offset(spare, 4 * stride)
    kept, whole = offset(spare, 5 * stride), offset(spare, 6 * stride)
    size = cells * inner
    for block in range(count // size):
        masses, rates = offset(m, block * size), offset(diffusion, block * size)
        _factorise(rates, _STAGE * span, edges, cells, inner, up, down, pivots, kept)
        _substitute(masses, once, size, inner, up, down, pivots)
        _substitute(once, twice, size, inner, up, down, pivots)
        is_cut = False
        for i in range(size):
            once[i] = twice[i] + _EXTRAPOLATION * (twice[i] - once[i])
            masses[i] = max(once[i], 0.0)
            is_cut |= once[i] < 0
        for line in range(inner if is_cut else 0):
            kept[line] = whole[line] = 0.0
            for i in range(line, size, inner):
                kept[line], whole[line] = kept[line] + masses[i], whole[line] + once[i]
            for i in range(line, size if kept[line] > 0 else 0, inner):
                masses[i] *= max(whole[line], 0.0) / kept[line]


@kernel
def _factorise(
    diffusion: RealPointer,
    span: float,
    edges: RealPointer,
    cells: int,
    inner: int,
    up: RealPointer,
    down: RealPointer,
    pivots: RealPointer,
    staying: RealPointer,
) -> None:
    """Factorise the tridiagonal system for the Thomas algorithm (Thomas 1949). `pivots` gets the pivots' inverses.

    Nothing is subtracted (Grassmann, Taksar and Heyman 1985), so the mass is kept however stiff the system is.
    `up` and `down` get each cell's rates of flow to its two neighbours, times `span`. `staying` is scratch space.
    """
    for j in range(inner):
        staying[j] = 0.0
    for cell in range(cells):
        reach = 2 * span / (edges[cell + 1] - edges[cell])
        above = reach / (edges[cell + 2] - edges[cell]) if cell < cells - 1 else 0.0
        below = reach / (edges[cell + 1] - edges[cell - 1]) if cell else 0.0
        for j in range(inner):
            i = cell * inner + j
            up[i], down[i] = above * diffusion[i], below * diffusion[i]
            rest = 1 + down[i] * staying[j]
            pivots[i] = 1 / (rest + up[i])
            staying[j] = rest * pivots[i]


@kernel
def _substitute(
    given: RealPointer, out: RealPointer, size: int, inner: int, up: RealPointer, down: RealPointer, pivots: RealPointer
) -> None:
    """Solve the factorised system for the right-hand side `given`, by forward and back substitution."""
    for i in range(inner):
        out[i] = given[i] * pivots[i]
    for i in range(inner, size):
        out[i] = (given[i] + up[i - inner] * out[i - inner]) * pivots[i]
    for i in range(size - inner - 1, -1, -1):
        out[i] += down[i + inner] * pivots[i] * out[i + inner]
