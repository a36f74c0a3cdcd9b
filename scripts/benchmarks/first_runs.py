"""What a user waits for before anything is cached."""

import random
import tempfile
from pathlib import Path

from benchmarks.timing import medians, one_core, python, run, seconds, tiny_job
from parspm.job.examples import example_paths

SMALLEST = "import numba; numba.njit(lambda x: x + 1)(1.0)"
CONSUMER = """
[model.species.{name}]
domain = [0, {largest}]
growth = "max({largest}*feeding_{name} - x, 0)"
mortality = "{mortality}"
initial = "exp(-8*x^3)"
integrals.surface_{name} = "x^2"
births = [{{ rate = "{fecundity}*feeding_{name}*x^2", at = 0 }}]
"""
CONSUMERS = [
    {"name": "a", "largest": 1, "mortality": "0.1", "fecundity": 0.75},
    {"name": "b", "largest": 1.5, "mortality": "0.1 + 0.1*exp(-4*x)", "fecundity": 0.4},
    {"name": "c", "largest": 0.8, "mortality": "0.08 + 0.05*surface_b", "fecundity": 0.9},
]
FOOD = """
[model.define]
feeding_a = "food/(1 + food)"
feeding_b = "food/(2 + food)"
feeding_c = "food/(0.7 + food)"

[model.environment.food]
rate = "0.5*food*(1 - food/3) - feeding_a*surface_a - feeding_b*surface_b - feeding_c*surface_c"
initial = 3
"""


def on_an_empty_cache(job: str) -> None:
    with tempfile.TemporaryDirectory() as cache:
        run(job, PARSPM_CACHE=cache)


def as_a_new_model(text: str) -> None:
    Path("new.toml").write_text(text.replace('mortality = "', f'mortality = "{1e-9 * random.random()} + '))
    run("new.toml")


def against_numbas_first_call():
    """whole commands on one core, over numba's smallest program; medians of 3, and one run of the equilibria"""
    daphnia = example_paths()["daphnia"].read_text()
    model, heading, solver = daphnia.partition("[solver]")
    consumers = "".join(CONSUMER.format(**consumer) for consumer in CONSUMERS)
    Path("three.toml").write_text(FOOD + consumers + heading + solver)
    Path("tolerance.toml").write_text(f"{model}{heading}\nt_end = 40\n")
    run("daphnia")
    run(tiny := tiny_job(1))
    commands = {
        "daphnia on an empty cache": lambda: on_an_empty_cache("daphnia"),
        "three such species on an empty cache": lambda: on_an_empty_cache("three.toml"),
        "daphnia with only t_end = 40, on an empty cache": lambda: on_an_empty_cache("tolerance.toml"),
        "daphnia with an edited formula": lambda: as_a_new_model(daphnia),
        "a tiny job on a warm cache": lambda: run(tiny),
    }
    with one_core():
        unit, *times = medians(lambda: python("-c", SMALLEST), *commands.values())
        found = dict(zip(commands, times, strict=True))
        for name in ("example2-branches", "fish-branches"):
            found[f"{name} on an empty cache"] = seconds(lambda: on_an_empty_cache(name))  # noqa: B023
    yield f"numba's smallest program: {unit:.2f} s"
    for label, taken in found.items():
        yield f"{label:<48} {taken:5.2f} s, or {taken / unit:4.1f} times"
