"""Choose the counts that only bound the work: cells of the reconstruction, points of a kernel, and cohorts kept.

They converge faster than the levels, which halve the steps and first cells, and less regularly. Each is raised until
doubling it changes next to nothing, and what that changed is added to the error.

Finer levels thin more often, and more cohorts at a time. The error that thinning gives a level is therefore measured
on the level before with half the count. That thins at the same times, but into groups twice as wide.
"""

import math
from collections.abc import Sequence

from parspm.arrays import Floats
from parspm.model.equation import Equation
from parspm.solver.settings import Settings
from parspm.studies.tolerance.constants import COUNTS
from parspm.studies.tolerance.trials import Resolution, Trials


def free_counts(equation: Equation, settings: Settings) -> list[str]:
    """Name the counts that the model has, and that the levels do not double."""
    method, everyone, names = settings.variant.reconstruction, range(len(equation.species)), []
    if any(method.shifts_particles(equation, index) for index in everyone) and not has_level_cells(equation, settings):
        names.append("cells")
    has_densities = any(arrival.spans for species in equation.species for arrival in species.immigration)
    kernels = [birth for _, birth in equation.channels if birth.is_continuous]
    if any(not birth.is_pooled for birth in kernels) or (equation.axes > 1 and (kernels or has_densities)):
        names.append("points")
    if any(settings.thins(equation, index) for index in everyone):
        names.append("cohorts")
    return names


def has_level_cells(equation: Equation, settings: Settings) -> bool:
    """Tell whether the reconstruction is of so low an order that each level doubles its cells."""
    method = settings.variant.reconstruction
    return method.is_unconditional and not method.shifts_particles(equation, 0)


class Counts:
    """Raises the counts, and measures the errors that they leave."""

    def __init__(self, equation: Equation, settings: Settings, trials: Trials) -> None:
        self.names = free_counts(equation, settings)
        self._trials, self._allowed = trials, COUNTS.share * settings.tolerance
        self._diffuses = any(species.diffuses for species in equation.species)

    def for_first_level(self, size: Resolution, *names: str) -> Resolution:
        """Raise each of the named counts until doubling it changes little enough."""
        for name in names:
            while self._matters(size, name) and self._trials.can_afford(size):
                if (excess := self._excess(size, name)) <= 1:
                    break
                size = _raised(size, name, excess)
        return size

    def for_next_level(self, level: Resolution, size: Resolution) -> Resolution:
        """If `size` is the first level to be thinned, raise its cohorts by the error that the `level` before shows."""
        if self._trials.is_thinned(level):
            return size
        while self._trials.is_thinned(size) and self._shows_thinning(level := level._replace(cohorts=size.cohorts)):
            if (excess := self._excess(level, "cohorts")) <= 1 or not self._trials.can_afford(level):
                break
            size = _raised(size, "cohorts", excess)
        return size

    def changes(self, levels: Sequence[Resolution]) -> dict[str, Floats]:
        """Return what doubling each count changes. That is measured on a coarser level, at less cost, if it can be."""
        last, found = levels[-1], {}
        before = levels[-2]._replace(cohorts=last.cohorts)
        for name in self.names:
            if name == "cohorts":
                level = before if self._shows_thinning(before) else last
            elif name == "cells" and self._diffuses:
                level = last  # Shorter steps leave a thinner boundary layer, which cells resolve worse.
            else:
                level = before
            if self._matters(last, name):
                found[name] = self._change(level, name)
        return found

    def _matters(self, size: Resolution, name: str) -> bool:
        return name != "cohorts" or self._trials.is_thinned(size)

    def _shows_thinning(self, level: Resolution) -> bool:
        """Only a level with far more cohorts than it keeps shows what thinning does."""
        return self._trials.is_thinned(_halved(level))

    def _change(self, size: Resolution, name: str) -> Floats:
        if name == "cohorts":  # Doubling changes an eighth of what halving does, or at worst, at first order, a half.
            return self._trials.change(_halved(size), size) / 2
        return self._trials.change(size, size.times(2, name))

    def _excess(self, size: Resolution, name: str) -> float:
        """Return what doubling a count changes, as a multiple of what it may."""
        return self._trials(size).worst(self._change(size, name)) / self._allowed


def _halved(size: Resolution) -> Resolution:
    return size._replace(cohorts=size.cohorts // 2, is_thinned=True)


def _raised(size: Resolution, name: str, excess: float) -> Resolution:
    """Raise a count whose doubling changed the results `excess` times too much."""
    if name != "cohorts":
        return size.times(2, name)
    factor = min(COUNTS.margin * excess ** (1 / COUNTS.thinning_order), COUNTS.max_raise)
    return size._replace(cohorts=math.ceil(factor * size.cohorts))
