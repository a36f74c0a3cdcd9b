"""What each fast path gains by itself. One is taken out by patching parspm, which has no switch for a single path."""

import json
import os
import sys
from pathlib import Path
from unittest import mock

from benchmarks import fast_path_models as models
from benchmarks.timing import least_times, medians, patched, python

#: For each path: its cases, what to replace so that it is not taken, and what the replacement returns.
_PATHS = {
    "fused loops": (models.STEPPING, "parspm.codegen.program.Loop.can_absorb", False),
    "linear growth": (models.LINEAR_GROWTH, "parspm.solver.operators.transport.affine_parts", None),
    "stored matrix": (models.FEW_STANDING, "parspm.solver.fast.reuse.stored_matrix", None),
    "low rank": (models.FEW_STANDING, "parspm.solver.fast.low_rank._factored", None),
    "centrosymmetry": (models.STANDING, "parspm.solver.fast.low_rank._centrosymmetric", None),
    "Chebyshev sums": (models.MOVING, "parspm.solver.operators.observing.is_smooth_in", False),
    "lattice": (models.ON_CELLS, "parspm.solver.fast.reuse.make_lattice", None),
}


def _line(path: str, name: str, without: float, taken: float) -> str:
    return f"{path:<16} {name:<27} {without * 1e3:6.1f} ms, {taken * 1e3:6.1f} ms: {without / taken:.2f}x"


def own_gains():
    """the CPU time of parspm.solve without one path and with it"""
    for number, (path, (cases, target, result)) in enumerate(_PATHS.items()):
        for name, case in cases.items():
            # One more parameter makes it another model, whose code is written anew under the patch.
            without = patched(models.solver(case, **{f"unused{number}": 0}), target, result)
            yield _line(path, name, *least_times(without, models.solver(case)))


def _sorting_times() -> list[float]:
    return least_times(*map(models.solver, models.SORTING.values()))


def vector_merge():
    """as fast-paths, for the merge of eight particles at a time. Without it the kernels are compiled anew"""
    variables = {"PARSPM_CACHE": str(Path("scalar-merge").resolve()), "PYTHONPATH": os.pathsep.join(sys.path)}
    without = json.loads(python("-m", __name__, **variables))
    for name, *times in zip(models.SORTING, without, _sorting_times(), strict=True):
        yield _line("vector merge", name, *times)


def borrowed_threads():
    """parspm.solve alone and with one borrowed core; medians of 5 by the clock, so both cores must be idle"""
    if len(os.sched_getaffinity(0)) < 2:
        raise SystemExit("borrowed threads need two cores")
    for name, case in models.LARGE.items():
        alone = models.solver(case)
        helped = patched(alone, "parspm.solver.running.supervision.Supervisor.spare_cores", 1)
        helped()
        yield _line("borrowed thread", name, *medians(alone, helped, rounds=5))


if __name__ == "__main__":
    with mock.patch("parspm.measures.sorting.LANES", 1 << 40):  # no run is that long
        print(json.dumps(_sorting_times()))
