"""The jobs that `kill_and_resume.py` kills. Each is solved within a second or two. The tests share the two models."""

JOB = """
[parameters]
b = 2.4
c = 0.1

[model]
domain = [0, 1]
growth = "0.2*(1 - x)"
mortality = "c + 0.1*total"
initial = "1"
integrals = { total = "1" }

[[model.births]]
rate = "b*x^2*(1 - x)"
at = "0"

[solver]
scheme = "euler"
dt = 0.1
t_end = 10
particles = 10

[sweep]
b = [2.0, 2.5, 3.0]
"""
#: Two states, transfers of each kind, pulses and diffusion.
EVERY_TERM = """
parameters.infection = 2
sweep.infection = [1, 2, 3]
solver = { t_end = 4, dt = 0.02, particles = 64, reconstruct.particles = 100 }
output.times = [1.3, 2.01]
stationary = {}

[model]
states.age = { domain = [0, 2], growth = 1 }

[[model.pulses]]
times = { start = 0.3, every = 0.5 }
survival = 0.9
births = [{ count = 0.3, at = { age = 0 }, into = "well" }]

[model.species.well]
initial = { positions = [0.5], masses = [1] }
transfers = [
    { rate = "infection*cases", into = "ill", at = { load = 0.1 } },
    { when = "age >= 2", at = 0 },
]

[model.species.ill]
states.load = { domain = [0, 1], growth = "load*(1 - load)", diffusion = 0.01 }
initial = "0.1"
integrals.cases = "load"
transfers = [{ rate = 1, into = "well" }]
"""

#: Job files by name. Any other job below is an example.
FILES = {"job.toml": JOB, "every-term.toml": EVERY_TERM}
_TIMES = "output.times=[2.5, 7.77]"
#: Each has its job, and its overrides.
CASES = {
    "long tasks": ("job.toml", _TIMES, "solver.dt=4e-4", "sweep.b={start=2, stop=3, count=4}"),
    "many tasks": ("job.toml", _TIMES, "solver.dt=1", "sweep.b={start=2, stop=3, count=2000}"),
    "tolerance": ("daphnia", "solver={t_end=40, tolerance=1e-5}", "sweep.solver.t_end=[20, 30, 40]"),
    "stationary": ("job.toml", "sweep={c=[0, 2]}", "solver.t_end=300", "solver.dt=0.02", "stationary.refine.width=0.1"),
    "equilibria": ("energy-budget",),
    "branches": ("onset-of-cycles",),
    "equilibria beside a run": ("example2-scan", "sweep.A=[0.5, 1.5]", "solver.t_end=1000", "equilibria={}"),
    "transfers": ("epidemic-by-age", "solver.dt=0.01", "sweep.solver.t_end=[10, 15, 20]"),
    "thresholds": ("maturation", "sweep.solver.t_end=[20, 30, 40]"),
    "pulses": ("spawning", "solver.tolerance=1e-6", "sweep.solver.t_end=[20, 40, 60]"),
    "diffusion": ("mutation-as-diffusion", "solver.t_end=100", "sweep.D=[0.005, 0.01, 0.02]"),
    "several states": ("age-and-size", "solver.tolerance=1e-5", "sweep.solver.t_end=[100, 200, 300]"),
    "every term": ("every-term.toml",),
}
