"""The solver on one core."""

import math
import re
import tomllib

import numpy as np
from reference import baseline
from scipy.integrate import quad, solve_ivp

import parspm
from benchmarks import other_models
from benchmarks.timing import TINY, medians, one_core, python
from parspm.job.examples import example_paths

_JOBS = [
    ("example1-ladder", {"ladder": None, "solver.dt": 1 / 1280, "solver.particles": 1280}),
    ("example2-scan", {"sweep.A": [2.5]}),
    ("example3", {"solver.t_end": 50}),
    ("example4-sweep", {"sweep.eps": [0.05]}),
]
WORKLOADS = {name: (solve, *job) for (name, solve), job in zip(baseline.WORKLOADS.items(), _JOBS, strict=True)} | {
    "an environment": (other_models.environment, other_models.ENVIRONMENT, {}),
    "heavy in exp": (other_models.exponentials, other_models.EXPONENTIALS, {}),
    "moving, interacting": (other_models.interaction, other_models.INTERACTION, {}),
}


def _storing(job, overrides):
    return lambda: parspm.run(job, "out.h5", workers=1, overrides=overrides, overwrite=True)


def _example_model(name):
    return parspm.Model(**tomllib.loads(example_paths()[name].read_text())["model"])


def against_numpy():
    """parspm.run with storing, warm cache, against NumPy; medians of 3"""
    # On its own the baseline is slower, since a new process keeps handing NumPy's memory back to the system.
    with one_core():
        alone = dict(re.findall(r"(.*): ([0-9.]+) s", python(baseline.__file__)))
    for name, (solve, job, overrides) in WORKLOADS.items():
        run, reference = _storing(job, overrides), []
        mass = run().column("mass")[0]
        with one_core():
            theirs, ours = medians(lambda: reference.append(solve()[1].sum()), run)  # noqa: B023
        if not math.isclose(mass, reference[0], rel_tol=1e-9):
            raise SystemExit(f"{name}: parspm gives mass {mass}, NumPy {reference[0]}")
        yield f"{name:<24} NumPy {theirs:5.2f} s, parspm {ours * 1e3:4.0f} ms: {theirs / ours:.1f}x" + (
            f" ({float(alone[name]) / ours:.1f}x against baseline.py on its own)" if name in alone else ""
        )


def _transient_density():
    """Exact at t = 10. Along a characteristic the density is constant, since mortality equals contraction."""

    def initial(x):
        return 1 + 0.5 * np.cos(2 * np.pi * x)

    def births(m):
        return 2.4 * (m[1] - 2 * m[2] + m[3])

    start = [quad(lambda x, k=k: (1 - x) ** k * initial(x), 0, 1)[0] for k in range(4)]
    moments = solve_ivp(
        lambda _, m: births(m) - 0.2 * np.arange(1, 5) * m,
        (0, 10),
        start,
        "DOP853",
        dense_output=True,
        rtol=1e-12,
        atol=1e-14,
    )

    def density(x):
        born = 10 + 5 * np.log(np.maximum(1 - x, 1e-9))
        return np.where(born > 0, births(moments.sol(np.maximum(born, 0))) / 0.2, initial(1 - (1 - x) * math.exp(2)))

    return parspm.Density(density, (0, 1))


def time_to_accuracy():
    """parspm.solve in memory, at the first level of a ladder that is accurate enough"""
    model, exact = _example_model("example1-transient"), _transient_density()
    for level in range(8):

        def solve(level=level):
            return parspm.solve(model, dt=0.2 / 2**level, particles=20 * 2**level, t_end=10).measure().density()

        if (error := parspm.rho(solve(), exact)) <= 1e-5:
            break
    with one_core():
        theirs, ours = medians(lambda: baseline.example1(1280), lambda: [solve() for _ in range(20)])
    share = f"1/{20 * theirs / ours:.0f} of NumPy's Example 1"
    yield f"example1-transient, level {level}: rho {error:.1e} in {ours * 50:.1f} ms, {share}"

    model = _example_model("example3")

    def grow():
        return parspm.solve(model, dt=0.0625, particles=256, t_end=500)["growth_rate"]

    error = abs(grow() - 0.06139266)
    yield f"Example 3's growth rate: error {error:.1e} in {medians(grow)[0]:.2f} s"


def growth_of_cost():
    """the factor in time for ten times as much, storing included"""
    tiny, tasks = tomllib.loads(TINY), {"start": 0, "stop": 1}
    cases = {
        "tasks, from 10,000": (tiny, lambda k: {"sweep.c": tasks | {"count": 10_000 * k}}),
        "steps, from 4,000 (Example 3)": ("example3", lambda k: {"solver.t_end": 50 * k}),
        "particles, from 2,800 (Example 3)": ("example3", lambda k: {"solver.t_end": 25, "solver.particles": 2800 * k}),
        "particles, from 2,000 (moving, interacting)": (
            other_models.INTERACTION,
            lambda k: {"solver.particles": 2000 * k},
        ),
    }
    for name, (job, overrides) in cases.items():
        _storing(job, overrides(1))()
        with one_core():
            small, large = medians(_storing(job, overrides(1)), _storing(job, overrides(10)))
        yield f"{name:<45} {large / small:.1f}x"
