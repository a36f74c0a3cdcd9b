"""The time to a result with an error bar, and the cost of long runs."""

import itertools
import math
import tomllib

import parspm
from benchmarks.peers import yardstick
from benchmarks.timing import medians, one_core
from parspm.job.examples import example_paths

#: libpspm's EBT to the same error in food, with its step chosen by hand, in yardsticks.
_LIBPSPM = {"daphnia": 0.4, "age-and-size": 1.4}
_AGES = {
    "domain": [0, math.inf],
    "growth": 1,
    "mortality": "0.1 + 0.01*N",
    "integrals": {"N": "1"},
    "initial": {"density": "1", "support": [0, 1]},
    "births": [{"rate": "0.2*x*exp(-x/3)", "at": 0}],
}


def _example(name):
    return tomllib.loads(example_paths()[name].read_text())["model"]


def _solving(model, t_end, **solver):
    """Each call has its own `t_end`, by rounding, so that it searches the formulas anew as a task of a sweep would."""
    model, calls = parspm.Model(**model), itertools.count()
    return lambda: parspm.solve(model, t_end=t_end * (1 + 1e-15 * next(calls)), **solver)


def time_to_a_tolerance():
    """parspm.solve with t_end and a tolerance alone; medians of 9"""
    cases = [("daphnia", 40, 1e-6, 1.1546158666), ("daphnia", 40, 1e-8, 1.1546158666)]
    cases.append(("age-and-size", 300, 2e-5, 1.7333386742991))
    runs = [_solving(_example(name), t_end, tolerance=tolerance) for name, t_end, tolerance, _ in cases]
    solutions = [run() for run in runs]
    with one_core():
        times = medians(*runs, rounds=9)
    for (name, _, tolerance, food), solution, time in zip(cases, solutions, times, strict=True):
        error = abs(solution["food"] - food)
        if not (solution["converged"] and error <= solution["food_error"]):
            raise SystemExit(f"{name} to {tolerance:g}: food is {solution['food']} ± {solution['food_error']}")
        ratio = f"{_LIBPSPM[name] * yardstick() / time:.0f}x libpspm"
        if tolerance == 1e-8:
            ratio = f"{time / times[0]:.1f}x the time for 1e-6"
        yield f"{name} to {tolerance:g}: {time * 1e3:.1f} ms, food off by {error:.1e}; {ratio}"
    yield f"the yardstick took {yardstick():.2f} s"


def long_runs():
    """the factor in time for ten times the t_end, with one birth state"""
    models = {"ages": _AGES, "daphnia": _example("daphnia"), "age-and-size": _example("age-and-size")}
    for (name, model), t_end in itertools.product(models.items(), (200, 2000)):
        factors = []
        for solver in ({}, {"dt": 0.05, "particles": 20}):
            short, long = (_solving(model, end, **solver) for end in (t_end, 10 * t_end))
            short()
            with one_core():
                times = medians(short, long)
            factors.append(times[1] / times[0])
        yield f"{name:<13} from t_end = {t_end:<5} {factors[0]:.1f}x with a tolerance, {factors[1]:.1f}x at dt = 0.05"
