"""The eigenvalues of a density's linearisation, with their errors from a finer mesh.

All eigenvalues are listed on one mesh. The few that decide stability are then followed to the finer mesh, one by one.
"""

import dataclasses
import math
from collections.abc import Sequence

from parspm.numerics.pencils import Pencil
from parspm.numerics.spectra import Spectrum

# An eigenvalue's error is at least this share of it, since two grids may agree by chance.
_LEAST_ERROR = 1e-8
# A count is in doubt if refinement takes an eigenvalue more than this share of its way to the imaginary axis.
_MOST_APPROACH = 0.1
# A root within this share of the decay rate beyond a cut-off is that rate.
_SAME_RATE = 1e-6


def upper(root: complex) -> complex:
    """Return the one of a conjugate pair that a spectrum lists."""
    return complex(root.real, abs(root.imag))


def decisive_roots(listed: Spectrum) -> list[complex]:
    """Return the leading root, those nearest to the imaginary axis on either side, or the smallest if none is unstable.

    A mesh damps oscillations that it cannot resolve, so the rightmost stable pair counts even if it is not leading.
    The smallest root is the best resolved, and may take the lead where the others are artefacts of the mesh.
    """
    stable = [root for root in listed.roots if root.real <= 0 and root.imag]
    unstable = [root for root in listed.roots if root.real > 0]
    found = [listed.leading, max(stable, key=listed.growth, default=listed.leading)]
    found.append(min(unstable, key=listed.growth, default=min(listed.roots, key=abs)))
    return list(dict.fromkeys(found))


def followed(
    listed: Spectrum, roots: Sequence[complex], pencil: Pencil, tolerance: float = 1e-10
) -> tuple[Spectrum, list[complex]]:
    """Return the spectrum with some of its roots replaced by the nearest of another pencil, and those."""
    found = [upper(pencil.nearest(root, tolerance)[0]) for root in roots]
    others = [root for root in listed.roots if root not in roots]
    leading = max(found, key=listed.growth)
    changed = Spectrum.of([*others, *found], listed.error)
    return dataclasses.replace(changed, leading=leading, ceiling=leading.real + listed.error), found


def is_settled(before: Sequence[complex], after: Sequence[complex]) -> bool:
    """Say whether all roots have kept their distance from the imaginary axis, or nearly so."""
    pairs = zip(before, after, strict=True)
    return all(math.copysign(1, old.real) * (old - new).real <= _MOST_APPROACH * abs(old.real) for old, new in pairs)


def with_tail(found: Spectrum, rough: float, fine: float) -> Spectrum:
    """Let the decay rate beyond the cut-offs lead, as two meshes have it, if no root is slower.

    It is the edge of the essential spectrum. As long as it is negative it is stable, even if it tends to zero.
    """
    if not found.leading.real < fine * (1 - _SAME_RATE) < 0:
        return found
    ceiling = fine + 2 * abs(fine - rough) - _LEAST_ERROR * fine
    return dataclasses.replace(found, leading=complex(fine), ceiling=ceiling, is_neutral=False)


def with_error(rough: Spectrum, fine: Spectrum) -> Spectrum:
    """Return the finer spectrum, with twice its difference from the rougher one as the error.

    A leading root that is stable on both meshes, and more so on the finer, is stable however far it moves.
    """
    if not (fine.roots and rough.roots):
        return fine
    leading, before, rounding = fine.leading.real, rough.leading.real, _LEAST_ERROR * fine.modulus + fine.error
    error = 2 * abs(leading - before) + rounding
    is_neutral = abs(leading) <= error and not leading <= before < -rounding
    fine = dataclasses.replace(fine, ceiling=leading + error, is_neutral=is_neutral)
    if is_neutral:
        return dataclasses.replace(fine, unstable=0)
    return dataclasses.replace(fine, is_counted=rough.unstable == fine.unstable)
