"""A user's program, written against parspm 0.1.0, that uses every name in that release's manual.

It must run unchanged under every later release. It imports nothing from the tests, and works in a temporary folder.
"""

import contextlib
import io
import json
import math
import os
import runpy
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pandas as pd
import xarray
from matplotlib.figure import Figure

import parspm
from parspm.measures import Readout, equal_mass, find_peaks, fixed_location, moments

# With the default b and c, the density stays 1.
STEADY = """
[parameters]
b = 2.4
c = 0.2

[model]
domain = [0, 1]
growth = "0.2*(1 - x)"
mortality = "c"
initial = "1"
integrals.total = "1"
births = [{ rate = "b*x^2*(1 - x)", at = 0 }]

[solver]
scheme = "euler"
dt = 0.1
t_end = 2
particles = 10
"""

# One trait survives up to A = 1, and two beyond.
TRAITS = """
parameters.A = 1.5
solver = { scheme = "euler", dt = 0.1, t_end = 5000, particles = 41 }
sweep.A = [0.5, 1.5]

[model]
domain = [-2, 2]
mortality = "competition - (A - x^2)"
initial = "1/4"
interactions.competition = "1/(1 + (x - y)^2)"

[stationary]
tolerance = 1e-6
extinction = 1e-9
prominence = 0.1
share = 1e-3
refine = { width = 0.2, parameter = "A", max_points = 20 }
"""

# Nobody dies but seeds, at the rate 1, and each of those becomes a plant. So the masses are known.
GARDEN = """
parameters.first = 1
sweep.first = [1, 2]
solver = { scheme = "euler", dt = 0.01, t_end = 1, particles = 8 }
stationary = {}

[output]
times = [0, 0.5]
samples = 10
counts.tall = { between = [0, 9], weight = "2", species = "plant" }
counts.all = { between = [0, 9] }

[model]
define.speed = "0.1*water/(1 + shade + below + rivals)"
integrals.everyone = "1"
larger.over = "1"
smaller.under = "1"
environment.water = { rate = "rain(t) - water", initial = 1 }
tables.rain = { argument = [0, 10], value = [1, 5], interpolation = "step", outside = "hold" }
tables.season = { argument = [0, 0.5], value = [1, 1], interpolation = "linear", outside = "periodic" }
tables.supply = { file = "supply.csv", decimal = ",", argument = "day", value = "seeds", outside = "error" }

[model.species.seed]
domain = [0, 1]
mortality = "season(t)"
initial = { positions = [0.5], masses = ["first"] }
births = [{ rate = 1, at = 0, into = "plant" }]
immigration = [{ rate = "supply(t)", at = 0.5 }]

[model.species.plant]
domain = [0, inf]
growth = "speed/(1 + over + under)"
initial = { file = "plants.csv", decimal = "," }
integrals.plants = "1"
larger.shade = "x^2"
smaller.below = "1"
interactions.rivals = "exp(-(x - y)^2)"

[model.species.weed]
domain = [0, 1]
initial = { density = "2", support = [0, 0.5] }
births = [{ rate = 0.1, kernel = "exp(-(y - x)^2)", points = 3, support = ["x - 0.1", "x + 0.1"] }]
immigration = [{ density = "1", support = [0.2, 0.4] }]
"""

FORMULAS = {
    "1 + 2*3 - 4/8 + 2^3 + 2**2": 18.5,
    "(1 < 2) + (2 <= 2) + (3 > 2) + (2 >= 3) + (1 == 1) + (1 != 1) + (-1 < x < 2)": 5,
    "where(1 < 2 and not 2 < 1 or 1 > 2, 3, log(-1)) + min(1.0, 2.0, 3.0) + max(1.0, 2.0) + (1 < inf)": 7,
    "abs(-2) + sqrt(9) + floor(1.5) + ceil(1.5) + erf(0.3) + erfc(0.3)": 9,
    "log(exp(2)) + ln(1) + log2(8) + log10(100) + log1p(expm1(1)) + exprel(0)": 9,
    "asin(sin(0.5)) + acos(cos(0.5)) + atan(tan(0.5)) + asinh(sinh(0.5)) + acosh(cosh(0.5)) + atanh(tanh(0.5))": 3,
    "arcsin(1) + arccos(0) + 4*arctan(1) + arcsinh(0) + arccosh(1) + arctanh(0)": 2 * math.pi,
    "(3 − 1) × 2 · 3 ÷ 4 + ½ + 2² + 10⁻³ + (1 ≤ 2) + (1 ≥ 2) + (1 ≠ 2) + π - pi + t": 11.501,
}


def close(found, wanted, tolerance=1e-12):
    return np.allclose(found, wanted, rtol=0, atol=tolerance)


@contextlib.contextmanager
def raising(kind):
    try:
        yield
    except kind:
        return
    raise AssertionError(f"no {kind.__name__} was raised")


def cli(*words, codes=(0,), **variables):
    """The standard output of the command."""
    done = subprocess.run(
        [sys.executable, "-m", "parspm", *words], capture_output=True, text=True, env=os.environ | variables
    )
    assert done.returncode in codes, (words, done.returncode, done.stdout, done.stderr)
    return done.stdout


def shown(*words):
    """The table of `python -m parspm show`, run in this process to save a second for each."""
    text = io.StringIO()
    with mock.patch("sys.argv", ["parspm", "show", *words, "--csv"]), contextlib.redirect_stdout(text):
        try:
            runpy.run_module("parspm", run_name="__main__")
        except SystemExit as end:
            assert not end.code, words
    return pd.read_csv(io.StringIO(text.getvalue()), converters={"mass": float})


def steady(output=None, overrides=None, **sections):
    return parspm.run(tomllib.loads(STEADY) | sections, output, workers=1, overrides=overrides)


def mortality(x, total, crowding):
    return 0.2 + crowding * total * math.exp(x)


def one_solution():
    model = parspm.Model(
        parameters={"crowding": 0.1},
        domain=[0, 1],
        growth="0.2*(1 - x)",
        mortality=mortality,
        initial="1",
        integrals={"total": "1"},
        births=[{"rate": "2.4*x^2*(1 - x)", "at": 0}],
    )
    solution = parspm.solve(
        model,
        parameters={"crowding": 0},
        times=[1],
        output={"samples": 10},
        stationary={},
        t_end=2,
        tolerance=1e-5,
        effort=1e8,
        scheme="strang",
    )
    assert isinstance(solution, parspm.Solution)
    assert close(solution["mass"], 1, 1e-5)
    assert 0 <= solution["mass_error"] <= 1e-5 * max(1, solution["mass"])
    assert (solution["converged"], solution.message) == (1, "")
    assert solution.scalars["particles"] > 1
    assert solution.positions.shape == solution.masses.shape
    assert close(solution.masses.sum(), solution.measure(species=None).mass)
    assert close(solution.series["t"][[0, -1]], [0, 2])
    assert close(solution.snapshots(species=None)[1].mass, 1, 1e-2)
    assert close(solution.peaks(species=None).mass, 1, 1e-2)

    solver = {"dt": 0.1, "t_end": 2, "particles": 20}
    job = {**model, "solver": solver, "sweep": {"crowding": [0.1, 0.2]}}
    crowded = parspm.run(job, workers=1).column("mass")
    assert crowded[1] < crowded[0] == parspm.solve(model, **solver)["mass"] < 1
    with raising(parspm.TaskError):
        parspm.solve(model, **solver, merge=0, max_particles=25)
    with raising(parspm.InputError):
        parspm.solve(model, **solver, no_such_key=1)
    assert all(issubclass(kind, parspm.ParspmError) for kind in (parspm.InputError, parspm.TaskError, parspm.Stopped))
    assert issubclass(parspm.InputError, ValueError)


def measures():
    uniform = parspm.Density(function=np.ones_like, support=(0, 1))
    even = uniform.particles(count=100)
    pair = parspm.Measure(positions=[0.25, 0.75], masses=[1, 1], domain=(0, 1))
    assert close([pair.mass, pair.mean, pair.variance], [2, 0.5, 1 / 16])
    assert close(even.count(low=0, high=0.3), 0.3)
    assert close(even.integrate(weight=lambda x: x, low=0, high=0.5), 1 / 8, 1e-4)

    readout = even.density()
    assert isinstance(readout, Readout)
    assert close(readout.values, 1, 1e-9)
    assert close(readout.centres, (readout.edges[1:] + readout.edges[:-1]) / 2)
    assert close(readout.cell_masses.sum(), 1)
    assert len(readout.atom_positions) == len(readout.atom_masses) == 0
    assert close(readout.rebinned(edges=np.array([0, 0.5, 1])).cell_masses, [0.5, 0.5])
    assert close(parspm.rho(readout, uniform), 0, 1e-9)

    middle = ([0.5], [1])
    distances = [metric(pair, middle) for metric in (parspm.w1, parspm.rho, parspm.paper, parspm.flat)]
    assert close(distances, [0.25, 1.25, 2.25, 1.25])
    assert close(fixed_location(even, 2).positions, [0.25, 0.75])
    assert close(equal_mass(even, 4).masses, [0.25] * 4)
    assert close(moments(even, 3).variance, even.variance)
    humps = parspm.Density(lambda x: np.sin(2 * np.pi * x) ** 2, (0, 1)).particles(200)
    assert close(find_peaks(humps).positions, [0.25, 0.75], 1e-2)


def formulas_and_solver_keys():
    counts = {f"f{k}": {"between": [0, 1], "weight": formula} for k, formula in enumerate(FORMULAS)}
    row = steady(overrides={"output.counts": counts}).table().iloc[0]
    assert close([row[name] / row["mass"] for name in counts], list(FORMULAS.values()), 1e-9)
    assert (row["status"], row["message"], row["dt"], row["t"]) == ("done", "", 0.1, 2)
    assert close([row[name] for name in ("mass", "total", "mean", "variance")], [1, 1, 1 / 2, 1 / 12], 0.02)
    assert close(row["growth_rate"], 0, 0.02)

    assert close(steady(overrides={"solver.fast_paths": False}).column("mass"), row["mass"])
    assert close(steady(overrides={"solver.scheme": "exponential"}).column("mass"), 1, 0.02)
    for method, when, most in [
        ("auto", {}, 30),
        ("none", {}, 30),
        ("moments", {"every": 2}, 16),
        ("fixed-location", {"interval": 1}, 8),
        ("equal-mass", {"every": 1}, 8),
    ]:
        sizes = {"particles": 8} if when else {}
        final = steady(overrides={"solver.reconstruct": {"method": method, **when, **sizes}}).measure(0)
        assert len(final.masses) <= most
        assert close(final.mass, 1, 0.05)

    limits = {"seconds": 100, "memory": 1e-3, "checkpoint": 60}
    failed = steady(overrides={"solver.particles": 9999}, limits=limits)
    assert failed.column("status").tolist() == ["failed"]
    assert "limits.memory" in failed.column("message")[0]


def sweeps():
    Path("steady.toml").write_text(STEADY + "[sweep]\nb = [9]\n")
    overrides = {
        "sweep.b": {"start": 2, "stop": 3, "count": 3},
        "sweep.c": {"start": 0.1, "stop": 0.4, "count": 3, "scale": "log"},
        "output.times": {"start": 0, "stop": 2, "count": 3},
    }
    parspm.run(
        job="steady.toml",
        output="sweep.h5",
        workers=2,
        overrides=overrides,
        overwrite=True,
        retry_failed=True,
        backend="processes",
        progress=False,
    )
    results = parspm.load("sweep.h5")
    assert isinstance(results, parspm.Results)
    assert results.names[:4] == ["b", "c", "status", "message"]
    assert list(results.table()) == results.names
    assert results.counts() == {"pending": 0, "done": 9, "failed": 0}
    assert results.about["job_text"] == Path("steady.toml").read_text()
    assert close(results.column(name="c")[:3], [0.1, 0.2, 0.4])
    assert results.columns(names=["b"], start=2, stop=4)["b"].tolist() == [2, 2.5]
    assert results.to_xarray()["mass"].dims == ("b", "c")
    assert results.select(where={"b": 2.4}).ravel().tolist() == [3, 4, 5]
    mass = results.column("mass")[4]
    assert close(results.measure(row=4, species=None).mass, mass)
    assert list(results.snapshots(row=4, species=None)) == [0, 1, 2]
    assert close(results.series(row=4)["mass"].iloc[-1], mass)
    assert {"worker", "started", "seconds"} <= set(results.ledger())

    assert "b" not in parspm.run("steady.toml", overrides={"sweep": None}, backend="serial").names
    assert steady(sweep={"solver.dt": [0.1, 0.05]}).column("dt").tolist() == [0.1, 0.05]
    estimate = parspm.check(job="steady.toml", overrides=overrides)
    assert isinstance(estimate, parspm.Estimate)
    assert 1 <= estimate.useful_ranks <= estimate.tasks == 9
    assert close(3600 * estimate.core_hours, estimate.core_seconds)
    assert min(estimate.longest_seconds, estimate.memory, estimate.file_size) > 0
    assert all(isinstance(note, str) for note in estimate.notes)


def ladders():
    results = steady("ladder.h5", ladder={"levels": 4, "exact": "1", "metric": "rho", "density": False})
    assert results.column("level").tolist() == [0, 1, 2, 3]
    assert close(results.column("order")[-1], 1, 0.1)
    assert close(results.column("mass_extrapolated")[-1], 1, 1e-3)
    exact = {"density": "1", "support": [0, 1]}
    flat, paper = (
        steady(ladder={"levels": 2, "exact": exact, "metric": metric, "density": True}).column("error")
        for metric in ("flat", "paper")
    )
    assert 0 < flat[1] < flat[0] < paper[0]


def stationary_scan():
    Path("traits.toml").write_text(TRAITS)
    results = parspm.run("traits.toml", "traits.h5", workers=1)
    first = results.table().iloc[0]
    assert (first["state"], first["peaks"]) == ("stationary", 1), first
    assert first["residual"] <= 1e-6
    assert 0 < first["settling_time"] <= first["t"] < 5000
    assert {"period", "mass_min", "mass_max"} <= set(results.names)
    assert close(results.peaks(row=0, species=None).masses, [0.5], 1e-3)
    changes = results.transitions(parameter="A", where={})
    (split,) = changes.query("peaks_below == 1 and peaks_above == 2").itertuples()
    assert 1 <= split.A_below < split.A_above <= split.A_below + 0.2


def ensembles():
    Path("points.csv").write_text("b;c;site\n2,5;0,1;1\n3,5;0,2;2\n")
    listed = steady(ensemble={"method": "together", "parameters": {"b": [2.5, 3.5], "c": [0.1, 0.2]}})
    read = steady(ensemble={"method": "table", "file": "points.csv", "decimal": ",", "parameters": ["b", "c"]})
    assert listed.column("mass").tolist() == read.column("mass").tolist()

    spread = {
        "b": {"distribution": "uniform", "low": 2.39, "high": 2.41},
        "c": {"distribution": "lognorm", "s": 0.3, "scale": 0.2},
    }
    for method in ("random", "latin-hypercube", "sobol"):
        drawn = steady(ensemble={"method": method, "count": 8, "seed": 1, "parameters": spread})
        assert len(set(drawn.column("b"))) == 8
        assert close(drawn.column("b"), 2.4, 0.01)

    results = steady("ensemble.h5", ensemble={"method": "sensitivity", "count": 64, "parameters": spread})
    assert results.counts()["done"] == 64 * 4
    bands = results.bands(name="mass", quantiles=[0.5], where={})
    assert close(bands[0.5].iloc[-1], np.median(results.column("mass")))
    indices = results.sensitivity(name="mass", confidence=0.9, where={})
    assert indices.loc["b", "total"] < 0.1 < 0.8 < indices.loc["c", "total"]


def species():
    Path("supply.csv").write_text("day;seeds\n0;1,0\n2;1,0\n")
    Path("plants.csv").write_text("position;mass\n0,5;0,25\n")
    Path("garden.toml").write_text(GARDEN)
    results = parspm.run("garden.toml", "garden.h5", workers=1)
    row = results.table().iloc[0]
    weeds = 3 * math.exp(0.1) - 2
    assert close(row[["mass_seed", "mass_plant", "mass_weed"]].tolist(), [1, 1.25, weeds], 1e-3)
    assert close(row[["mean_seed", "variance_seed", "water"]].tolist(), [0.5, 0, 1])
    assert close(row[["everyone", "all"]].tolist(), row["mass"])
    assert close([row["plants"], row["tall"] / 2, results.measure(0, "plant").mass], row["mass_plant"])
    assert close(results.snapshots(1, "seed")[0].masses.sum(), 2)
    assert close(results.peaks(0, "seed").positions, [0.5])

    exact = {"seed": "0", "plant": {"density": "0", "support": [0, 1]}, "weed": "0"}
    overrides = {"sweep": None, "solver.t_end": 0.1, "ladder": {"levels": 2, "exact": exact}}
    ladder = parspm.run("garden.toml", workers=1, overrides=overrides)
    assert close(ladder.column("error"), ladder.column("mass"))


def one_species_with_every_key():
    """The keys that `species` gives to each species, directly under [model]. A Model is checked at once."""
    model = parspm.Model(
        parameters={"lambda": 1, "E": 2, "ε": 0.1},
        domain=["-inf", "E"],
        initial=0,
        mortality="lambda*ε*(above + below)",
        larger={"above": "1"},
        smaller={"below": "1"},
        immigration=[{"rate": 1, "at": 0}, {"density": "1", "support": [0, 1]}],
    )
    assert len({**model}["model"]["immigration"]) == 2


def pictures():
    for name, kind, choices, label in [
        ("traits", "auto", {}, "A"),
        ("traits", "scan", {}, "A"),
        ("sweep", "phase", {"column": "mean"}, "b"),
        ("sweep", "sweep", {"column": "total", "where": {"c": 0.2}}, "b"),
        ("ladder", "ladder", {}, "dt"),
        ("garden", "profiles", {"row": 1, "species": "weed"}, "x"),
        ("sweep", "heatmap", {"row": 0}, "t"),
        ("sweep", "series", {"row": 0, "column": "total"}, "t"),
        ("ensemble", "bands", {}, "t"),
        ("ensemble", "sensitivity", {}, "Sobol"),
    ]:
        ax = Figure().subplots()
        assert parspm.plot(results=parspm.load(f"{name}.h5"), kind=kind, ax=ax, **choices) is ax
        assert ax.has_data()
        assert label in ax.get_xlabel(), kind
    parspm.plot(parspm.load("ladder.h5"), output="ladder.pdf")
    assert Path("ladder.pdf").read_bytes().startswith(b"%PDF")


def result_file():
    results = parspm.load("garden.h5")
    assert close(xarray.load_dataset("garden.h5")["mass"], results.column("mass"))
    with h5py.File("garden.h5") as file:
        about = {name: value.decode() if isinstance(value, bytes) else value for name, value in file.attrs.items()}
        assert about["format"] == "parspm"
        assert about["format_version"] >= 1
        assert about["writer"] in ("mpio", "serial")
        assert (about["job_name"], about["job_text"], about["ensemble"]) == ("garden", GARDEN, "")
        assert json.loads(about["overrides"]) == {}
        assert json.loads(about["job"])["solver"]["dt"] == 0.01
        assert json.loads(about["data_files"])["plants.csv"] == Path("plants.csv").read_text()
        assert json.loads(about["layout"])["species"] == ["seed", "plant", "weed"]
        assert {"parspm", "python", "numpy", "numba", "h5py"} <= set(json.loads(about["versions"]))
        assert "" != about["model_hash"] != about["study_hash"] != ""

        assert file["task"].shape == (2,)
        assert all(file[name].shape == (2,) for name in results.names)
        assert file["status"][:].tolist() == [b"done"] * 2
        assert file["message"].asstr()[:].tolist() == [""] * 2
        assert file["axes/first/first"][:].tolist() == [1, 2]
        assert "first" in str(file["axes"].attrs["order"])
        assert len({key.tobytes() for key in file["ledger/key"][:]}) == 2
        for name in ("worker", "started", "seconds"):
            assert file["ledger"][name][:].tolist() == results.ledger()[name].tolist()

        def part(group, array, index):
            low, high = file[group]["offsets"][index : index + 2]
            return file[group][array][low:high]

        # The weeds, third of three species, in row 1; and there at the second of two times.
        for group, index, measure in [
            ("final", 1 * 3 + 2, results.measure(1, "weed")),
            ("snapshots", 1 * 6 + 1 * 3 + 2, results.snapshots(1, "weed")[0.5]),
            ("stationary_peaks", 1 * 3 + 2, results.peaks(1, "weed")),
        ]:
            assert part(group, "position", index).tolist() == measure.positions.tolist()
            assert part(group, "mass", index).tolist() == measure.masses.tolist()
        assert file["snapshots/time"][:].tolist() == [0, 0.5]
        for name in ("t", "mass", "water"):
            assert part("series", name, 1).tolist() == results.series(1)[name].tolist()
        assert part("species", "low", 1).tolist() == [0, 0, 0]
        assert part("species", "high", 1).tolist() == [1, math.inf, 1]
        assert part("species", "atomic", 1)[[0, 2]].tolist() == [1, 0]


def running_commands():
    assert parspm.__version__ in cli("--version")
    assert "example1-ladder" in cli("examples")
    assert "ladder" in tomllib.loads(cli("examples", "example1-ladder"))
    assert "core-hours" in cli("check", "steady.toml", "--set", "sweep.b=[1, 2]")

    job = ("steady.toml", "--set", "sweep.b=[2, 3]", "model.births[1].at=0", "output.samples=4")
    assert cli("run", *job, "--part", "0/2", "--requeue", "0", "--backend", "serial", "--quiet") == ""
    assert parspm.load("steady.h5").counts() == {"pending": 1, "done": 1, "failed": 0}
    assert list(Path("steady.h5.journal").glob("*.records"))
    backend = "mpi" if shutil.which("mpiexec") else "auto"
    assert "mass" in cli("run", *job, "--output", "steady.h5", "--backend", backend, "--retry-failed")
    assert parspm.load("steady.h5").counts()["done"] == 2
    cli("run", "steady.toml", "--set", "parameters.c=99", codes=[2])
    cli(
        "run",
        "steady.toml",
        "-o",
        "steady.h5",
        "--set",
        "sweep=",
        "parameters.c=99",
        "--overwrite",
        "--workers",
        "1",
        codes=[1],
    )
    assert parspm.load("steady.h5").counts()["failed"] == 1

    cache = Path("cache").resolve()
    assert str(cache) in cli("doctor", codes=[0, 1], PARSPM_CACHE=str(cache))


def viewing_commands():
    assert shown("sweep.h5", "--table", "tasks")["mass"].tolist() == parspm.load("sweep.h5").column("mass").tolist()
    assert len(cli("show", "ensemble.h5", "--all").splitlines()) > 256
    assert close(shown("garden.h5", "--table", "particles", "--row", "0", "--species", "seed")["mass"].sum(), 1)
    assert close(shown("ladder.h5", "--table", "density", "--where", "level=3")["density"].median(), 1, 0.05)
    assert len(shown("traits.h5", "--table", "peaks", "--where", "A=1.5")) == 2
    assert close(shown("sweep.h5", "--table", "series", "--row", "0")["t"].iloc[-1], 2)
    assert "A_below" in shown("traits.h5", "--table", "transitions", "--column", "A")
    assert close(shown("ensemble.h5", "--table", "bands", "--column", "total")["0.5"][0], 1)
    assert shown("ensemble.h5", "--table", "sensitivity")["parameter"].tolist() == ["b", "c"]

    cli("plot", "garden.h5", "--kind", "series", "--row", "1", "--species", "weed", "--column", "mean")
    assert Path("garden.png").read_bytes().startswith(b"\x89PNG")
    cli("plot", "sweep.h5", "-o", "sweep.svg", "--where", "c=0.2")
    assert "<svg" in Path("sweep.svg").read_text()


def slurm():
    """Nothing here calls SLURM."""
    Path("site.toml").write_text('setup = ["module load mpi"]\nlauncher = "srun --mpi=pmix"\n')
    request = {
        "mode": "mpi",
        "nodes": 2,
        "tasks": 8,
        "time": "2:00:00",
        "partition": "compute",
        "account": "ecology",
        "name": "trial",
        "requeue": 5,
        "warning": 90,
    }
    wanted = [
        *("--nodes=2", "--ntasks=8", "--time=2:00:00", "--partition=compute", "--account=ecology"),
        *("--job-name=trial", "--requeue 5", "USR1@90", "--mem=4G", "module load mpi", "srun --mpi=pmix"),
    ]
    table = "".join(f"{key} = {json.dumps(value)}\n" for key, value in request.items())
    Path("queued.toml").write_text(f'{STEADY}[slurm]\n{table}options = ["--mem=4G"]\n')
    from_job = cli("submit", "queued.toml", "--dry-run", PARSPM_SITE="site.toml")

    flags = [f"--{key}={value}" for key, value in request.items()]
    flags += ["--option=--mem=4G", "--site", "site.toml", "--overwrite", "--retry-failed", "--dry-run"]
    from_flags = cli("submit", "steady.toml", "-o", "queued.h5", "--set", "parameters.c=0.3", *flags)
    assert all(word in from_flags for word in ("queued.h5", "c=0.3", "--overwrite", "--retry-failed"))

    keywords = {"options": ["--mem=4G"], "site": "site.toml", "overwrite": True, "retry_failed": True, "dry_run": True}
    submission = parspm.submit(
        job="steady.toml", output="queued.h5", overrides={"parameters.c": 0.3}, **request, **keywords
    )
    assert isinstance(submission, parspm.Submission)
    assert submission.ids == []
    for script in (from_job, from_flags, *submission.scripts):
        assert [word for word in wanted if word not in script] == []
    array, _gather = parspm.submit("garden.toml", mode="array", tasks=2, site="site.toml", dry_run=True).scripts
    assert "--array=0-1" in array

    assert parspm.status(output="sweep.h5") == []
    assert "9" in cli("status", "sweep.h5")
    with raising(parspm.InputError):
        parspm.cancel(output="sweep.h5")
    cli("cancel", "sweep.h5", codes=[2])


def stopping():
    def signal_at_checkpoint(output, process):
        deadline = time.monotonic() + 60
        while not list(Path(f"{output}.journal").glob("*.checkpoint")) and time.monotonic() < deadline:
            time.sleep(0.01)
        os.kill(process, signal.SIGUSR1)

    endless = {"solver.t_end": 1e10, "limits.checkpoint": 0.05}
    threading.Thread(target=signal_at_checkpoint, args=("stopped.h5", os.getpid()), daemon=True).start()
    with raising(parspm.Stopped):
        steady("stopped.h5", endless)
    assert parspm.load("stopped.h5").column("status").tolist() == ["pending"]
    journal = Path("stopped.h5.journal")
    for path in (journal / "catalogue.npz", next(journal.glob("*.checkpoint"))):
        with np.load(path, allow_pickle=False) as archive:
            assert dict(archive)

    words = ["run", "steady.toml", "-o", "long.h5", "--set", "sweep=", "solver.t_end=1e10", "limits.checkpoint=0.05"]
    with subprocess.Popen([sys.executable, "-m", "parspm", *words, "--workers", "1", "--quiet"]) as process:
        try:
            signal_at_checkpoint("long.h5", process.pid)
            assert process.wait(60) == 75
        finally:
            process.kill()


PARTS = [
    *(one_solution, measures, formulas_and_solver_keys, sweeps, ladders, stationary_scan, ensembles, species),
    *(one_species_with_every_key, pictures, result_file, running_commands, viewing_commands, slurm, stopping),
]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for part in PARTS:
            began = time.monotonic()
            part()
            print(f"{part.__name__}: {time.monotonic() - began:.1f} s", flush=True)
    print("all is as documented")
