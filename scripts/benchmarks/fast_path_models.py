"""For each fast path, the model that it was written for and then unlike models that can take it.

A case is the keys of `parspm.Model` and those of `parspm.solve`.
"""

import functools
import tomllib

import parspm
from benchmarks import other_models
from parspm.job.examples import example_paths


def solver(case, **parameters):
    """A function that solves the case, with more parameters if any."""
    keys, settings = case
    model = parspm.Model(**keys | {"parameters": keys.get("parameters", {}) | parameters})
    return functools.partial(parspm.solve, model, **settings)


def _case(job, **settings):
    return {"parameters": job.get("parameters", {}), **job["model"]}, job["solver"] | settings


def example(name, **settings):
    return _case(tomllib.loads(example_paths()[name].read_text()), **settings)


def _competing(kernel, fitness, **settings):
    model = {"domain": [-2, 2], "initial": "1/4", "mortality": f"crowd - ({fitness})"}
    return model | {"interactions": {"crowd": kernel}}, settings


def _on_cells(model, every, **settings):
    reconstruct = {"method": "fixed-location", "every": every}
    return {"domain": [0, 1], "initial": "1"} | model, {"scheme": "euler", "reconstruct": reconstruct} | settings


_EXAMPLE_1 = example("example1-ladder", dt=1 / 640, particles=640)
_EXAMPLE_2 = example("example2-scan", t_end=2500)
_EXAMPLE_3 = example("example3", t_end=15)
_MUTATION = {"kernel": "exp(-((y - x)/0.02)^2)", "support": ["x - 0.05", "x + 0.05"], "points": 11}
_SHADING = {
    "domain": [0, 1],
    "initial": "1",
    "growth": "0.3*(1 - x)/(1 + shade)",
    "mortality": "0.1",
    "larger": {"shade": "x^2"},
    "births": [{"rate": "x", "at": 0}],
}

STEPPING = {
    "Example 1": _EXAMPLE_1,
    "Example 3": _EXAMPLE_3,
    "an environment": _case(other_models.ENVIRONMENT, t_end=40),
}
LINEAR_GROWTH = {"Example 1": _EXAMPLE_1, "Example 3": _EXAMPLE_3}
FEW_STANDING = {
    "Example 2": _EXAMPLE_2,
    "Gaussian competition": _competing("exp(-(x - y)^2/2)", "1 - x^2/4", dt=0.1, t_end=1000, particles=400),
}
STANDING = FEW_STANDING | {
    "lopsided fitness": _competing("1/(1 + (x - y)^2)", "2 - (x - 0.5)^2", dt=0.1, t_end=1000, particles=400),
    "1,000 traits": _competing("1/cosh(x - y)", "1 - x^2/8", scheme="euler", dt=0.05, t_end=1000, particles=1000),
}
MOVING = {
    "a Gaussian kernel": _case(other_models.INTERACTION, t_end=0.5),
    "a Cauchy kernel": (
        _case(other_models.INTERACTION)[0] | {"interactions": {"crowding": "1/(1 + 4*(x - y)^2)"}},
        {"dt": 0.02, "t_end": 1, "particles": 1000},
    ),
}
ON_CELLS = {
    "Example 4": example("example4-sweep", t_end=400),
    "mutation with competition": _on_cells(
        {
            "mortality": "crowd + (x - 0.5)^2",
            "interactions": {"crowd": "exp(-4*(x - y)^2)"},
            "births": [{"rate": 1} | _MUTATION],
        },
        every=1,
        dt=0.05,
        t_end=50,
        particles=200,
    ),
    "uniform offspring": _on_cells(
        {"mortality": "x", "births": [{"rate": "x", "kernel": "1", "support": [0, "x"], "points": 8}]},
        every=2,
        dt=0.01,
        t_end=50,
        particles=100,
    ),
    "halving": _on_cells(
        {"mortality": "x", "births": [{"rate": "2*x", "at": "x/2"}]}, every=3, dt=0.001, t_end=10, particles=500
    ),
}
SORTING = {
    "Example 3": _EXAMPLE_3,
    "fission under strang": (_EXAMPLE_3[0], {"dt": 0.0625, "t_end": 100, "particles": 256}),
    "a size hierarchy": (_SHADING, {"dt": 0.02, "t_end": 20, "particles": 1000}),
    "mutation with equal masses": (
        {"domain": [0, 1], "initial": "1", "mortality": "1 + (x - 0.5)^2", "births": [{"rate": 1} | _MUTATION]},
        {"scheme": "euler", "dt": 0.05, "t_end": 25, "particles": 1000, "reconstruct": {"method": "equal-mass"}},
    ),
}
LARGE = {
    "Example 1": example("example1-ladder", dt=1 / 4096, t_end=5, particles=40_960),
    "heavy in exp": _case(other_models.EXPONENTIALS, particles=20_000, t_end=6),
    "a kernel with a kink": (
        _case(other_models.INTERACTION)[0] | {"interactions": {"crowding": "max(1 - 3*abs(x - y), 0)"}},
        {"dt": 0.02, "t_end": 6, "particles": 2000},
    ),
    "Example 3": example("example3", t_end=10, particles=28_000),
}
