"""The jobs behind the files in `stored/`, and how they are read. The files depend on them, so never change a job."""

import math
import os
import platform
import zlib
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np

import parspm

STORED = Path(__file__).with_name("stored")

# The moments of (1 - x)^k and the food obey a closed system of ODEs, which gives the true answers.
GRAZERS = """
[parameters]
b = 6
c = 0.1

[model]
domain = [0, 1]
growth = "0.2*(1 - x)"
mortality = "c + 0.1*total"
initial = "1"
integrals.total = "1"
environment.food = { rate = "1 - food - 0.5*food*total", initial = 1 }
births = [{ rate = "b*food*x^2*(1 - x)", at = 0 }]
"""

FINISHED = {
    "ladder": """
solver = { scheme = "euler", dt = 0.5, t_end = 4, particles = 4 }
sweep.b = [5, 6]
ladder.levels = 3
stationary = {}
output = { times = [0, 1.25, 4], samples = 4 }
"""
    + GRAZERS,
    "ensemble": """
solver = { scheme = "euler", dt = 0.5, t_end = 4, particles = 4 }
output.samples = 4

[ensemble]
method = "sobol"
count = 8
seed = 3
parameters.b = { distribution = "uniform", low = 5, high = 7 }
parameters.c = { distribution = "lognorm", s = 0.3, scale = 0.1 }
"""
    + GRAZERS.replace("0.1*total", "exp(-1.2)*total"),
    "tolerance": """
solver = { t_end = 2, tolerance = 1e-4 }
sweep.b = [5, 6]
output.samples = 4
"""
    + GRAZERS,
    "scan": """
parameters.A = 1.5
solver = { scheme = "euler", dt = 0.1, t_end = 2000, particles = 21 }
sweep.A = [0.5, 1.5]
stationary.refine.width = 0.2
output.samples = 4

[model]
domain = [-2, 2]
mortality = "competition - (A - x^2)"
initial = "1/4"
interactions.competition = "1/(1 + (x - y)^2)"
""",
    "species": """
parameters.b = 2
solver = { dt = 0.25, t_end = 3, particles = 4 }
sweep.b = [1, 2]

[output]
times = [1]
samples = 4
counts.small = { between = [0, 0.3], species = "larva" }
counts.biomass = { between = [0, 1], weight = "x^3" }

[model.tables.temperature]
file = "weather.csv"
argument = "day"
outside = "periodic"

[model.species.larva]
domain = [0, 1]
growth = "0.5*(1 - x)"
mortality = "x + 0.2*adults"
initial = "1"
births = [{ rate = "x", at = 0, into = "adult" }]

[model.species.adult]
domain = [0, inf]
growth = 1
mortality = "0.01*temperature(t)"
initial = 0
integrals.adults = "1"
births = [{ rate = "b", at = 0, into = "larva" }]
""",
}
WEATHER = "day,temperature\n0,8\n1,21.5\n2,8\n"

STOPPED = {
    "stopped-euler": """
solver = { scheme = "euler", dt = 0.02, t_end = 4, particles = 20 }
sweep.b = [4, 5, 6, 7]
stationary = {}
output = { times = [0.5, 1.01, 3], samples = 8 }
"""
    + GRAZERS,
    "stopped-strang": """
solver = { dt = 0.02, t_end = 4, particles = 50 }
sweep.b = [4, 5, 6, 7]
output = { times = [1, 2, 3], samples = 8 }
"""
    + GRAZERS,
    "stopped-tolerance": """
solver = { t_end = 4, tolerance = 1e-5 }
sweep.b = [4, 5, 6, 7]
output = { times = [1, 2, 3], samples = 8 }
"""
    + GRAZERS,
}

AGEING = 0.1


def mortality(x, total, c):
    return AGEING * math.exp(x) + c * total


def job_with_function():
    model = parspm.Model(
        parameters={"c": 0.1},
        domain=[0, 1],
        growth="0.2*(1 - x)",
        mortality=mortality,
        initial="1",
        integrals={"total": "1"},
        births=[{"rate": "2*x^2", "at": 0}],
    )
    solver = {"scheme": "exponential", "dt": 0.5, "t_end": 4, "particles": 4}
    return {**model, "solver": solver, "sweep": {"c": [0.1, 0.2]}, "output": {"samples": 4}}


def job(name):
    """What to give to `parspm.run`. The files of the job are written to the current folder."""
    if name == "function":
        return job_with_function()
    if name == "species":
        Path("weather.csv").write_text(WEATHER)
    Path(f"{name}.toml").write_text((FINISHED | STOPPED)[name])
    return f"{name}.toml"


def columns_of(results):
    """The table, and when each task started."""
    found = {name: results.column(name) for name in results.names}
    found["started"] = results.ledger()["started"].to_numpy()
    return {name: values.astype(str) if values.dtype.kind not in "fi" else values for name, values in found.items()}


def arrays_of(results, row):
    """The series, final states, snapshots and peaks of a task that is done."""
    found = {f"series {name}": values.to_numpy() for name, values in results.series(row).items()}
    for species in (None, "larva", "adult") if "mass_larva" in results.names else (None,):
        measures = {"final": results.measure(row, species)}
        measures |= {f"snapshot {time:g}": state for time, state in results.snapshots(row, species).items()}
        if "peaks" in results.names:
            measures["peaks"] = results.peaks(row, species)
        for label, measure in measures.items():
            found[f"{label} of {species or 'all'}"] = np.array([measure.positions, measure.masses])
    return found


def arithmetic():
    """What decides the last bits of a result, apart from parspm."""
    features = os.environ.get("NUMBA_CPU_FEATURES", llvmlite.binding.get_host_cpu_features().flatten())
    return {
        "processor": os.environ.get("NUMBA_CPU_NAME", llvmlite.binding.get_host_cpu_name()),
        "features": zlib.crc32(features.encode()),
        "libc": " ".join(platform.libc_ver()),
        "numba": numba.__version__,
        "numpy": np.__version__,
    }
