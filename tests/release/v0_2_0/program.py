"""A user's program, written against parspm 0.2.0, that uses what that release added to the manual.

It must run unchanged under every later release. It imports nothing from the tests, and works in a temporary folder.
The program for 0.1.0 covers the rest of the manual.
"""

import contextlib
import gzip
import io
import json
import math
import os
import runpy
import tempfile
import time
import tomllib
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import openpyxl
import pandas as pd
import xarray
from matplotlib.figure import Figure

import parspm

# The population invades at R = 1, has mass ln R, and starts to cycle at R = exp(91/27). Selection leads to q = 1.
CROWDING = """
parameters = { R = 10, q = 1 }

[model]
domain = [0, inf]
growth = 1
mortality = 1
initial = { density = "1", support = [0, 2] }
define.fertility = "64*x^5/120*exp(-x)"
integrals.crowding = "fertility"
births = [{ rate = "R*q*(2 - q)*fertility*exp(-crowding)", at = 0 }]
"""

# The species hardly meet, so that each has a known answer.
TERMS = """
solver = { t_start = 1, t_end = 2, dt = 0.01, particles = 64 }
output.times = [1.5]
labels = { x = "length", mass = "abundance" }
units = { x = "cm", t = "days" }

[model]
environment.drug = { rate = 0, initial = 0 }
pulses = [{ times = [1.25, 1.75], environment = { drug = "drug + 2" } }]

[model.species]
well = { domain = [0, 1], initial = "1", transfers = [{ rate = 1, into = "ill", name = "cases" }] }
ill = { domain = [0, 1], initial = 0 }
cell = { domain = [0, 1], initial = "1", transfers = [{ rate = 1, count = 2, at = "x/2" }] }
mutant = { domain = [0, 1], initial = "2*x", transfers = [{ rate = 1, kernel = "1", support = [0, 1] }] }
larva = { domain = [0, 3], growth = 1, initial = "1", transfers = [{ when = "x >= 3", at = 0, into = "adult" }] }
adult = { domain = [0, 1], initial = 0 }
old = { domain = [0, 3], growth = 1, initial = "1", outflow = "out", births = [{ rate = 0, at = 0, name = "none" }] }
seed = { domain = [-9, 9], diffusion = 0.05, initial = { positions = [0], masses = [1] } }

[model.species.fish]
domain = [0, 9]
initial = { positions = [1], masses = [1] }

[[model.species.fish.pulses]]
times = { start = 1.2, every = 0.2, stop = 1.5 }
survival = 0.5
at = "2*x"
births = [{ count = 1, at = 0 }]
"""

# Nobody is born or dies, and everybody ages by 1. The rates that are zero only show that their keys are read.
STATES = """
solver = { t_end = 1, dt = 0.1, particles = 100 }
output = { times = [0.5], counts.young = { between = { age = [0, 1.5], size = [0, inf] } } }
stationary = {}

[model]
states.age = { domain = [0, 9], growth = 1 }
states.size = { domain = [0, 9], growth = "2 + 0*(shade + below + rivals)", diffusion = 0 }
initial = { density = "1", support = { age = [0, 1], size = [1, 3] } }
larger.shade = { weight = "size", by = "size" }
smaller.below = { weight = "1", by = "age" }
interactions.rivals = "exp(-(size - other_size)^2)"
births = [{ rate = 0, at = { age = 0 }, kernel = "exp(-(new_size - size)^2)", support = { size = [1, 2] } }]
"""


def close(found, wanted, tolerance=1e-9):
    return np.allclose(found, wanted, rtol=0, atol=tolerance)


def cli(*words):
    """The standard output of `python -m parspm`, run in this process to save a second for each command."""
    text = io.StringIO()
    with mock.patch("sys.argv", ["parspm", *words]), contextlib.redirect_stdout(text):
        try:
            runpy.run_module("parspm", run_name="__main__")
        except SystemExit as end:
            assert not end.code, words
    return text.getvalue()


def shown(*words):
    return pd.read_csv(io.StringIO(cli("show", *words, "--csv")))


def run(text, output=None, **sections):
    results = parspm.run(tomllib.loads(text) | sections, output, workers=1)
    assert results.counts()["done"] == len(results.column("status")), results.column("message")
    return results


def equilibria():
    results = run(CROWDING, "equilibria.h5", equilibria={"tolerance": 1e-7, "stability": True})
    row = results.table().iloc[0]
    assert close(row["mass"], math.log(10), 1e-6)
    assert (row["equilibria"], row["stable_equilibria"], row["peaks"]) == (2, 1, 1)
    assert row["leading"] < 0 <= row["mass_error"] < 1e-6 < row["frequency"]
    own = results.equilibria().iloc[row["equilibrium"]]
    assert (own["stable"], own["unstable"], own["mass"]) == (1, 0, row["mass"])
    assert 0 <= own["leading_error"] < -own["leading"]
    assert close(results.equilibrium(number=row["equilibrium"], row=0, species=None).mass, row["mass"], 1e-6)
    assert {"equilibrium", "position", "mass"} <= set(results.rows_of("equilibrium_peaks", row=0))
    assert close(shown("equilibria.h5", "--table", "equilibria")["mass"].max(), row["mass"])


def branches():
    results = run(CROWDING, "branches.h5", equilibria={"follow": {"parameter": "R", "start": 0.5, "stop": 40}})
    points = results.bifurcations().set_index("type")
    assert close(points.loc[["invasion", "hopf"], "R"], [1, math.exp(91 / 27)], 1e-5)
    assert close(points.loc["hopf", ["frequency", "R_error"]].tolist(), [2 / math.sqrt(3), 0], 1e-5)
    assert results.column("branches")[0] == results.equilibria()["branch"].nunique()
    assert results.column("special_points")[0] == len(shown("branches.h5", "--table", "bifurcations")) == 2
    assert {"branch", "equilibrium", "bifurcation"} <= set(results.rows_of("branch_points"))

    trait = {"parameter": "q", "start": 0.6, "stop": 1.3}
    results = run(CROWDING, "strategies.h5", equilibria={"trait": trait}, sweep={"R": [3, 4]})
    assert close(results.strategies()[["q", "q_error"]], [1, 0], 1e-5)
    assert results.column("singular_strategies").tolist() == [1, 1]
    assert shown("strategies.h5", "--table", "strategies")["type"].tolist() == ["css", "css"]
    pairs = results.rows_of("invasibility", 0)
    resident, mutant = pairs["resident"], pairs["mutant"]
    assert close(pairs["fitness"], mutant * (2 - mutant) / (resident * (2 - resident)) - 1, 1e-5)


def verdicts():
    solver = {"t_end": 150, "dt": 0.25, "particles": 8}
    results = run(CROWDING, solver=solver, sweep={"R": [5, 25, 150]}, stationary={}, equilibria={})
    resting, unsettled, cycling = (row for _, row in results.table().iterrows())
    assert (resting["state"], resting["contradiction"]) == ("stationary", 0)
    assert (unsettled["state"], unsettled["reason"]) == ("unsettled", "decaying")
    assert unsettled["t_needed"] > 150
    assert cycling["crowding_min"] < cycling["crowding_mean"] < cycling["crowding_max"]
    assert {"t", "column", "value"} <= set(results.rows_of("series_extremes", 2))
    assert set(results.ledger()["release"]) == {parspm.__version__}
    assert "<table" in results._repr_html_()

    solution = parspm.solve(parspm.Model(parameters={"R": 2, "q": 1}, **tomllib.loads(CROWDING)["model"]), t_end=60)
    assert solution["converged"] == 1
    assert close(solution["mass"], math.log(2), 1e-4)


def terms():
    results = run(TERMS, "terms.h5")
    row, decayed = results.table().iloc[0], math.exp(-1)
    assert (row["t"], list(results.snapshots(0))) == (2, [1.5])
    assert close(row[["mass_well", "mass_ill", "cases"]].tolist(), [decayed, 1 - decayed, decayed], 1e-4)
    assert close(row[["mass_cell", "mean_cell"]].tolist(), [math.e, decayed / 2], 1e-3)
    assert close(row["mean_mutant"], 1 / 2 + decayed / 6, 1e-3)
    assert close(row[["mass_adult", "mass_old", "out", "none"]].tolist(), [1, 2, 1, 0], 1e-3)
    assert close(row["variance_seed"], 2 * 0.05, 1e-4)
    assert close([row["mass_fish"], results.measure(0, "fish").count(3, 5), row["drug"]], [1.5**2, 0.25, 4])
    assert close(results.rows_of("series_jumps", 0)["t"], np.repeat([1.2, 1.25, 1.4, 1.75], 2))
    assert "diffusion" in parspm.check(tomllib.loads(TERMS)).model

    results = parspm.run("spawning", workers=1, overrides={"stationary": {}, "solver.t_end": 40})
    assert close([results.column("period")[0], results.column("growth_per_period")[0]], [1, 2 * math.exp(-0.5)], 1e-3)


def several_states():
    results = run(STATES, "states.h5")
    row, joint = results.table().iloc[0], results.measure(0)
    assert close(row[["mass", "mean_age", "mean_size", "young"]].tolist(), [2, 1.5, 4, 1], 1e-6)
    assert all(isinstance(one, parspm.JointMeasure) for one in (joint, results.snapshots(0)[0.5], results.peaks(0)))
    assert (tuple(joint.states), joint.positions.shape) == (("age", "size"), (len(joint.masses), 2))
    assert close([joint.mass, joint.mean["size"], joint.variance["age"]], [2, 4, row["variance_age"]])
    assert close([joint["size"] @ joint.masses, joint.marginal(state="size").mean], [8, 4])
    assert close([joint.count(age=(0, 1.5)), joint.integrate(lambda age, size: size, age=(0, 1.5))], [1, 4], 1e-6)
    assert close(parspm.w1(joint, results.snapshots(0)[0.5]), 1.5 / math.sqrt(2), 1e-6)
    assert {"age", "size", "mass"} <= set(shown("states.h5", "--table", "particles"))
    assert close(shown("states.h5", "--table", "density", "--state", "age")["density"].median(), 2, 1e-6)

    marked = parspm.Measure([0.25, 0.75], [1, 2], (0, 1), atoms=np.array([True, True]))
    assert marked.density().atom_masses.tolist() == [1, 2]


def tables():
    """Every table below has the value 3 at 2, and every census has a mass of 6."""
    Path("life.csv").write_text("Year,Age,Female\n2009,0,9\n2010,0,1\n2010,1-4,3\n2010,5+,7\n")
    Path("dates.csv").write_text("Date,Temp\n27/02/01,1 C\n28/02/01,-9999\n03/03/01,5 C\n")
    Path("bare.txt.gz").write_bytes(gzip.compress(b"0 1\n4 5\n"))
    Path("named.txt").write_text('"day" "rain"\n"1" 0 1\n"2" 4 5\n')
    Path("trees.csv").write_text("plot,dbh,stems\nnorth,0-1,2\nnorth,2-3,4\nsouth,0-1,9\n")
    Path("fish.csv").write_text("length\n1\n2\n2\n")
    book = openpyxl.Workbook()
    sheet = book.create_sheet("weather")
    for cells in [("day", "wind"), (0, 1), (4, 5)]:
        sheet.append(cells)
    book.save("book.xlsx")

    dates = {"origin": "2001-02-27", "date_format": "%d/%m/%y", "missing": "skip", "gaps": [-9999]}
    tables = {
        "Female": {"file": "life.csv", "argument": "Age", "rows": {"Year": 2010}, "interpolation": "step"},
        "Temp": {"file": "dates.csv", "argument": "Date", "units": {"Temp": "C"}, **dates},
        "sun": {"file": "bare.txt.gz", "header": ["day", "sun"], "argument": "day"},
        "rain": {"file": "named.txt", "row_names": True, "argument": "day"},
        "wind": {"file": "book.xlsx", "sheet": "weather", "argument": "day"},
    }
    counts = {f"of_{name}": {"between": [0, 9], "weight": f"{name}(t)"} for name in tables}
    trees = {"file": "trees.csv", "position": "dbh", "mass": "stems", "rows": {"plot": ["north"]}}
    for census, mean in [
        (trees | {"classes": "inclusive"}, 7 / 3),
        ({"file": "fish.csv", "position": "length", "mass": 2}, 5 / 3),
    ]:
        model = parspm.Model(domain=[0, 9], initial=census, tables=tables)
        solution = parspm.solve(model, t_end=2, dt=1, output={"counts": counts})
        assert close([solution["mass"], solution["mean"]], [6, mean])
        assert close([solution[name] for name in counts], 6 * 3)


def pictures():
    for name, kind, choices, label in [
        ("branches", "branches", {"column": "crowding"}, "R"),
        ("branches", "peaks", {}, "R"),
        ("strategies", "curves", {}, ""),
        ("strategies", "invasibility", {"row": 0}, "q"),
        ("states", "map", {}, "age"),
        ("states", "profiles", {"state": "size"}, "size"),
        ("terms", "profiles", {"species": "cell"}, "length"),
        ("terms", "series", {"column": "mass", "xscale": "linear", "yscale": "log"}, "days"),
    ]:
        ax = Figure().subplots()
        assert parspm.plot(parspm.load(f"{name}.h5"), kind, ax=ax, **choices) is ax
        assert ax.has_data(), kind
        assert label in ax.get_xlabel(), kind
    assert ax.get_yscale() == "log"
    cli("plot", "states.h5", "--kind", "map", "--state", "size,age", "--xscale", "linear", "--yscale", "auto")
    assert Path("states.png").read_bytes().startswith(b"\x89PNG")


def result_file():
    assert xarray.load_dataset("states.h5")["status"].values.tolist() == ["done"]
    with h5py.File("states.h5") as file:
        assert file.attrs["format_version"] >= 2
        assert {"naming", "written", "ensemble_hash"} <= set(file.attrs)
        assert json.loads(file.attrs["layout"])["states"] == [["age", "size"]]
        assert file["ledger/release"].asstr()[:].tolist() == [parspm.__version__]
        assert file["final/position_size"][:].tolist() == parspm.load("states.h5").measure(0)["size"].tolist()
        assert (file["species/low_size"][0], file["species/high_size"][0]) == (0, 9)
    with h5py.File("branches.h5") as file:
        assert file["equilibrium_states/R"][:].tolist() == parspm.load("branches.h5").equilibria()["R"].tolist()
        assert {"equilibrium", "species", "position", "mass", "offsets"} <= set(file["equilibrium_particles"])


def commands():
    """Nothing here calls SLURM."""
    listed = cli("examples")
    for name in [
        *("age-and-size", "energy-budget", "epidemic-by-age", "evolving-intake", "example2-branches"),
        *("example3-profile", "example4-equilibria", "fish-branches", "maturation", "mutation-as-diffusion"),
        *("onset-of-cycles", "spawning", "timed-fission", "two-traits"),
    ]:
        assert name in listed

    Path("scan.toml").write_text("sweep.R = [2, 3, 4, 5]\nequilibria = {}\nslurm.throttle = 2\n" + CROWDING)
    with mock.patch.dict(os.environ, PARSPM_LEASE="60"):
        cli("run", "scan.toml", "--set", "parameters.R=3", "equilibria.stability=false", "--workers", "1", "--quiet")
    assert close(parspm.load("scan.h5").column("mass"), [math.log(3)], 1e-7)

    array = ("submit", "scan.toml", "-o", "queued.h5", "--mode", "array", "--tasks", "4", "--dry-run")
    assert "--array=0-3%2" in cli(*array)
    assert "--array=0-3%3" in cli(*array, "--throttle", "3")
    submission = parspm.submit("scan.toml", "queued.h5", mode="array", tasks=4, throttle=1, dry_run=True)
    assert "--array=0-3%1" in submission.scripts[0]


PARTS = [equilibria, branches, verdicts, terms, several_states, tables, pictures, result_file, commands]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for part in PARTS:
            began = time.monotonic()
            part()
            print(f"{part.__name__}: {time.monotonic() - began:.1f} s", flush=True)
    print("all is as documented")
