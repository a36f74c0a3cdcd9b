"""What it costs to watch a run: a verdict, the check of a user's step, and reading a density."""

import functools

import parspm
from benchmarks.fast_path_models import example, solver
from benchmarks.timing import least_times, patched

_TASKS = 301
_SMALL_SCAN = {"solver.particles": 40, "solver.t_end": 100, "sweep.A": {"start": 0, "stop": 3, "count": _TASKS}}


def verdicts_and_checks():
    """CPU time with each and without"""
    scan = functools.partial(parspm.run, "example2-scan", "out.h5", workers=1, overwrite=True)
    runs = [functools.partial(scan, overrides=_SMALL_SCAN | more) for more in ({}, {"stationary": None})]
    judged, plain = (1e3 * seconds / _TASKS for seconds in least_times(*runs))
    yield f"[stationary] on Example 2, 40 particles: {judged:.2f} ms a task, {plain:.2f} without: {judged / plain:.1f}x"

    transient = solver(example("example1-transient", dt=0.2 / 16, particles=320))
    cases = {
        "example1-transient, level 4": transient,
        "Example 1": solver(example("example1-ladder", dt=1 / 1280, particles=1280)),
        "Example 3": solver(example("example3", t_end=50)),
    }
    for name, run in cases.items():
        unchecked = patched(run, "parspm.studies.simulate.can_warn", False)
        blind = patched(unchecked, "parspm.studies.simulate.looks_in", 0)
        times = (1e3 * seconds for seconds in least_times(run, unchecked, blind, rounds=10))
        yield "{}: {:.2f} ms, {:.2f} without the step check, {:.2f} without the extremes too".format(name, *times)
    (reading,) = least_times(transient().measure().density, rounds=100)
    yield f"example1-transient, level 4: its density takes {1e3 * reading:.2f} ms"
