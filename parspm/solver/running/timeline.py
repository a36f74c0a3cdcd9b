"""Tell compiled code which steps to take and to sample: those of a schedule, or of a trial run."""

import functools

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.codegen import work as w
from parspm.solver.grid import BEYOND
from parspm.solver.running.workspace import Workspace
from parspm.solver.schedule import Schedule

_ARRAYS = [w.STRETCH_FIRSTS, w.STRETCH_TIMES, w.STRETCH_LENGTHS, w.SAMPLE_STEPS, w.SAMPLE_TIMES, w.SERIES]
_POSITION = np.array([*_ARRAYS, w.NEXT_SAMPLE, w.STRETCH])


class _TrialSchedule:
    """A trial run leaves the schedule for some equal steps. Step control makes many, so these arrays are reused."""

    def __init__(self, samples: int, columns: int) -> None:
        self.firsts, self.edges, self.lengths = np.full(3, BEYOND), np.empty(2), np.ones(2)
        self.sample_steps, self.sample_times = np.full(samples + 1, -1), np.empty(samples)
        self.rows, self._offsets = np.empty((samples, columns)), np.arange(1 - samples, 1)
        arrays = self.firsts, self.edges, self.lengths, self.sample_steps, self.sample_times, self.rows
        self.place = np.array([*(array.ctypes.data for array in arrays), 0, 0])

    def fill(self, first: int, start: float, length: float, steps: int) -> None:
        self.firsts[0], self.firsts[1], self.lengths[0] = first, first + steps, length
        self.edges[0], self.edges[1] = start, start + steps * length
        sampled = self._offsets + steps
        self.sample_steps[:-1], self.sample_times[:] = first + sampled, start + sampled * length


class Timeline:
    """A timeline points the registers of `codegen.work` at the steps and samples, and holds the series so far."""

    def __init__(self, space: Workspace, schedule: Schedule, columns: int) -> None:
        self._space, self._schedule = space, schedule
        self._series = np.empty((len(schedule.sample_times), columns))
        self._sample_steps: Integers = schedule.sample_steps
        arrays = (*schedule.grid.packed, schedule.sample_steps, schedule.sample_times, self._series)
        for register, array in zip(_ARRAYS, arrays, strict=True):
            space.point(register, array)
        space.work[w.NEXT_SAMPLE] = space.work[w.STRETCH] = 0

    @property
    def series(self) -> Floats:
        return self._series[: self._space.work.item(w.NEXT_SAMPLE)]

    @property
    def is_sampled(self) -> bool:
        """Tell whether no sample is due at the present step."""
        work = self._space.work
        return self._sample_steps.item(work.item(w.NEXT_SAMPLE)) != work.item(w.STEP)

    @functools.cached_property
    def _single_trial(self) -> _TrialSchedule:
        return _TrialSchedule(1, self._series.shape[1])

    def leave(self, start: float, length: float, steps: int, samples: int) -> None:
        """Go on from the time `start` in steps of one length, with a sample after each of the last, until `rejoin`."""
        work = self._space.work
        self._trial = self._single_trial if samples == 1 else _TrialSchedule(samples, self._series.shape[1])
        self._trial.fill(int(work[w.STEP]), start, length, steps)
        self._left_at, self._sample_steps = work[_POSITION], self._trial.sample_steps
        work[_POSITION] = self._trial.place

    def rejoin(self) -> Floats:
        """Go back to the schedule, and return the samples of the trial run."""
        self._space.work[_POSITION], self._sample_steps = self._left_at, self._schedule.sample_steps
        return self._trial.rows.copy()

    def rewind(self, series: Floats | None) -> None:
        """Resume at the present step with these samples, interpolated if another release took them at other times."""
        work, times = self._space.work, self._schedule.sample_times
        work[w.STRETCH] = 0  # the time loop finds the stretch by counting up
        if series is None:
            return
        done, step = len(series), int(work[w.STEP])
        if np.array_equal(series[:, 0], times[:done]) and not 0 <= self._sample_steps[done] < step:
            self._series[:done] = series
        else:
            done = int(self._sample_steps[:-1].searchsorted(step))
            self._series[:done] = np.array([np.interp(times[:done], series[:, 0], column) for column in series.T]).T
        work[w.NEXT_SAMPLE] = done
