"""What each fast path gains by itself. One is taken out by patching parspm, which has no switch for a single path."""

import contextlib
import functools
import json
import os
import sys
import time
from pathlib import Path
from unittest import mock

import parspm
from benchmarks import fast_path_models as models
from benchmarks.timing import medians, one_core, python

#: For each path: its cases, what to replace so that it is not taken, and what the replacement returns.
_PATHS = {
    "fused loops": (models.STEPPING, "parspm.codegen.program.Loop.can_absorb", False),
    "linear growth": (models.LINEAR_GROWTH, "parspm.solver.operators.transport.affine_parts", None),
    "stored matrix": (models.FEW_STANDING, "parspm.solver.fast.reuse.stored_matrix", None),
    "low rank": (models.FEW_STANDING, "parspm.solver.fast.low_rank._factored", None),
    "mirrored matrix": (models.STANDING, "parspm.solver.fast.low_rank._mirrored", None),
    "Chebyshev sums": (models.MOVING, "parspm.solver.operators.observing.is_smooth_in", False),
    "lattice": (models.ON_CELLS, "parspm.solver.fast.reuse.make_lattice", None),
}
_ROUNDS = 3


def _solver(case, **parameters):
    keys, solver = case
    model = parspm.Model(**keys | {"parameters": keys.get("parameters", {}) | parameters})
    return functools.partial(parspm.solve, model, **solver)


def _cpu_seconds(run, patch=None) -> float:
    with patch or contextlib.nullcontext():
        start = time.process_time()
        run()
        return time.process_time() - start


def _line(path: str, name: str, without: float, taken: float) -> str:
    return f"{path:<16} {name:<27} {without * 1e3:6.1f} ms, {taken * 1e3:6.1f} ms: {without / taken:.2f}x"


def own_gains():
    """the CPU time of parspm.solve without one path and with it; the least of 3"""
    for number, (path, (cases, target, result)) in enumerate(_PATHS.items()):
        patch = mock.patch(target, lambda *_, result=result: result)
        for name, case in cases.items():
            # One more parameter makes it another model, whose code is written anew under the patch.
            without, taken = _solver(case, **{f"unused{number}": 0}), _solver(case)
            with one_core():
                times = [(_cpu_seconds(without, patch), _cpu_seconds(taken)) for _ in range(1 + _ROUNDS)]
            yield _line(path, name, *map(min, zip(*times, strict=True)))


def _sorting_times() -> list[float]:
    with one_core():
        runs = map(_solver, models.SORTING.values())
        return [min(_cpu_seconds(run) for _ in range(1 + _ROUNDS)) for run in runs]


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
        alone = _solver(case)
        helped = mock.patch("parspm.solver.supervision.Supervisor.spare_cores", lambda _: 1)(alone.__call__)
        helped()
        yield _line("borrowed thread", name, *medians(alone, helped, rounds=5))


if __name__ == "__main__":
    with mock.patch("parspm.measures.sorting.LANES", 1 << 40):  # no run is that long
        print(json.dumps(_sorting_times()))
