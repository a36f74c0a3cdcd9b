"""Whole diagrams of equilibria."""

import functools

import parspm
from benchmarks.peers import yardstick
from benchmarks.timing import medians, one_core

# PSPManalysis 0.3.9 on the three fish branches, without stability, in yardsticks.
PSPMANALYSIS = 0.3


def _diagram(job: str, stability: bool):
    overrides = {"equilibria.stability": stability}
    return parspm.run(job, backend="serial", output="out.h5", overwrite=True, overrides=overrides)


def branches():
    """Diagrams on one core and a warm cache, with error bars, profiles and storing."""
    for job in ("fish-branches", "example2-branches", "evolving-intake"):
        runs = [functools.partial(_diagram, job, stability) for stability in (True, False)]
        with one_core():
            points = len(runs[0]().equilibria())
            times = medians(*runs)
        for time, label in zip(times, ("with", "without"), strict=True):
            line = f"{job}, {points} points, {label} stability: {time:.2f} s, {time / yardstick():.3f} yardsticks"
            if job == "fish-branches":
                line += f", {PSPMANALYSIS * yardstick() / time:.1f} times as fast as PSPManalysis without"
            yield line
