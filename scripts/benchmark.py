"""Measure every figure of the performance page. Run it on an otherwise idle Linux machine with two or more cores."""

import argparse
import os
import platform
import re
import sys
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).parent.parent / "tests"))

from benchmarks import engine, equilibria, fast_paths, first_runs, kernels, schedule, states, tolerances, watching

SECTIONS = {
    "tolerance": tolerances.time_to_a_tolerance,
    "long": tolerances.long_runs,
    "kernels": kernels.against_numpy,
    "accuracy": kernels.time_to_accuracy,
    "growth": kernels.growth_of_cost,
    "watching": watching.verdicts_and_checks,
    "fast-paths": fast_paths.own_gains,
    "merge": fast_paths.vector_merge,
    "threads": fast_paths.borrowed_threads,
    "passive": states.passive_state,
    "states": states.three_states,
    "branches": equilibria.branches,
    "parallel": engine.parallel_efficiency,
    "job": engine.one_job,
    "overhead": engine.overhead,
    "million": engine.million_tasks,
    "latency": engine.latency,
    "first": first_runs.against_numbas_first_call,
    "estimates": engine.estimates,
    "schedule": schedule.simulated_efficiency,
    "files": schedule.files_opened,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"some of {', '.join(SECTIONS)} (default: all)")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}")
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in names:
            print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
            for line in SECTIONS[name]():
                print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
