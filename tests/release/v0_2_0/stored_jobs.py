"""The jobs behind the files in `stored/`, and how they are read. The files depend on them, so never change a job."""

import contextlib
import hashlib
import json
import math
from pathlib import Path

import numpy as np

import parspm

STORED = Path(__file__).with_name("stored")
# The tables that release 0.2.0 could store. `rows_of` takes these names.
STORED_TABLES = [
    *("final", "final_atoms", "snapshots", "snapshots_atoms", "peaks", "species"),
    *("series", "series_extremes", "series_jumps"),
    *("equilibria", "bifurcations", "strategies", "invasibility", "branch_points"),
    *("equilibrium_particles", "equilibrium_peaks", "equilibrium_species"),
]
# A column with more values is recorded as a checksum, which keeps the records smaller than the files.
MOST_RECORDED_VALUES = 1000

CROWDING, STAGES, TRAITS, EPIDEMIC, FISSION, COHORTS = (
    Path(__file__).with_name("models").joinpath(f"{name}.toml").read_text(encoding="utf-8")
    for name in ("crowding", "stages", "traits", "epidemic", "fission", "cohorts")
)
DATA_FILES = {
    "station.csv": "Date,Temp\n,deg C\n2001-02-27,10\n2001-02-28,NA\n2001-03-01,12.5\n2001-03-09,14\n",
    "census.csv": "lake;length;fish\nnorth;0-0.4;3\nnorth;0.4-0.9;1\nsouth;0-0.4;7\n",
}

FINISHED = {
    "equilibria": "sweep.R = [0.5, 10]\nequilibria = {}\n" + CROWDING,
    "branches": """
sweep.q = [1]
equilibria.follow = { parameter = "R", start = 0.5, stop = 40 }
"""
    + CROWDING,
    "strategies": """
sweep.R = [3]
equilibria.trait = { parameter = "q", start = 0.6, stop = 1.3 }
"""
    + CROWDING,
    "verdicts": """
solver = { t_end = 150, dt = 0.25, particles = 8 }
sweep.R = [0.5, 5, 150]
stationary = {}
equilibria = {}
output.samples = 8
"""
    + CROWDING,
    "tolerance": """
solver = { t_end = 3, tolerance = 1e-3 }
sweep.D = [0.01, 0.02]
output = { times = [1], samples = 4 }
"""
    + TRAITS,
    "stages": """
solver = { t_start = 1, t_end = 4, dt = 0.1, particles = 8 }
sweep.b = [1, 2]
output = { times = [2.05, 3], samples = 6, counts.small = { between = [0, 0.5], species = "young" } }
"""
    + STAGES,
    "states": """
solver = { t_end = 1.5, dt = 0.1, reconstruct.particles = 40 }
sweep.infection = [1, 2]
stationary = {}
output = { times = [0.75], samples = 4 }
"""
    + EPIDEMIC,
    # Three ranks write this file. The task with a negative birth rate fails.
    "ranks": """
solver = { t_end = 2, dt = 0.25, particles = 4 }
sweep.R = [-1, 2, 3, 4, 5, 6, 7]
output = { times = [1], samples = 4 }
"""
    + CROWDING,
}

# In these runs, but for the last, one task is done, one has a checkpoint, and one has not begun.
STOPPED = {
    "stopped-stages": """
solver = { t_start = 1, t_end = 5, dt = 0.05, particles = 16 }
sweep.b = [1, 2, 3]
output = { times = [2.05, 3.01, 4.5], samples = 8 }
"""
    + STAGES,
    "stopped-diffusion": """
solver = { t_end = 16, dt = 0.1, particles = 24 }
sweep.D = [0.01, 0.02, 0.03]
stationary = {}
output = { times = [1, 15], samples = 8 }
"""
    + TRAITS,
    "stopped-fission": """
solver = { t_end = 1.5, dt = 0.05, particles = 8 }
sweep.k = [1, 2, 3]
output = { times = [0.5, 0.75, 1.25], samples = 4 }
"""
    + FISSION,
    "stopped-cohorts": """
solver = { t_end = 1.5, dt = 0.1 }
sweep.b = [1, 2, 3]
output = { times = [0.5, 0.75, 1.25], samples = 4 }
"""
    + COHORTS,
    "stopped-states": """
solver = { t_end = 1.5, dt = 0.05, reconstruct.particles = 40 }
sweep.infection = [1, 2, 3]
output = { times = [0.5, 0.75, 1.25], samples = 4 }
"""
    + EPIDEMIC,
    "stopped-planning": """
solver = { t_end = 4, tolerance = 1e-3 }
sweep.R = [3, 4, 5]
output.samples = 4
"""
    + CROWDING,
    "stopped-tolerance": """
solver = { t_end = 4, tolerance = 1e-4 }
sweep.R = [3, 5, 4]
output = { times = [1, 2, 3], samples = 4 }
"""
    + CROWDING,
    # Two of three array elements have run, and each has left a journal.
    "stopped-equilibria": "sweep.R = [3, 4, 5]\nequilibria = {}\n" + CROWDING,
}

AGEING = 0.1


def senescence(age):
    return AGEING * math.exp(age)


def mortality(age, size, total, c):
    return senescence(age) + c * total / size


def job_with_function():
    model = parspm.Model(
        parameters={"c": 0.1},
        states={"age": {"domain": [0, 9], "growth": 1}, "size": {"domain": [1, 2], "growth": "2 - size"}},
        mortality=mortality,
        initial={"positions": {"age": [0.2], "size": [1.5]}, "masses": [1]},
        integrals={"total": "1"},
        births=[{"rate": "0.3*size", "at": {"age": 0, "size": 1}}],
    )
    return {**model, "solver": {"dt": 0.25, "t_end": 2}, "sweep": {"c": [0.1, 0.2]}, "output": {"samples": 4}}


def job(name):
    """What to give to `parspm.run`. The files of the job are written to the current folder."""
    if name == "function":
        return job_with_function()
    for file, text in DATA_FILES.items():
        Path(file).write_text(text)
    Path(f"{name}.toml").write_text((FINISHED | STOPPED)[name], encoding="utf-8")
    return f"{name}.toml"


def recordable(values):
    """An array that JSON keeps exactly: of numbers or of text, or else the checksum of a long one."""
    values = np.asarray(values)
    if not values.size:
        return np.array([])
    if values.size > MOST_RECORDED_VALUES:
        return np.array([hashlib.sha256(json.dumps(values.tolist()).encode()).hexdigest()])
    return values if values.dtype.kind in "fib" else np.array(values.tolist(), str)


def columns_of(results):
    """The table and the ledger."""
    ledger = results.ledger()[["worker", "started", "seconds", "release"]]
    return {name: recordable(values) for name, values in (results.columns() | dict(ledger.items())).items()}


def arrays_of(results, row):
    """Every stored table of a task that is done, and its measures."""
    found = {}
    for table in STORED_TABLES:
        with contextlib.suppress(parspm.InputError):  # Each job has only some of the tables.
            found |= {f"{table}: {name}": values for name, values in results.rows_of(table, row).items()}
    for species in json.loads(results.about["job"])["model"].get("species", [None]):
        for label, measure in measures_of(results, row, species).items():
            parts = {"positions": measure.positions, "masses": measure.masses, "mass": measure.mass}
            if isinstance(measure, parspm.JointMeasure):
                parts["states"] = measure.states
            if measure.atoms is not None:
                parts["atoms"] = measure.atoms
            found |= {f"{label} of {species or 'all'}: {name}": values for name, values in parts.items()}
    return {name: recordable(values) for name, values in found.items()}


def measures_of(results, row, species):
    found = {}
    if "mass" in results.names:
        found["final"] = results.measure(row, species)
    if "t" in results.names:
        found |= {f"snapshot {time:g}": state for time, state in results.snapshots(row, species).items()}
    if "peaks" in results.names:
        found["peaks"] = results.peaks(row, species)
    if "equilibria" in results.names or "branches" in results.names:
        found["last equilibrium"] = results.equilibrium(len(results.rows_of("equilibria", row)) - 1, row, species)
    return found
