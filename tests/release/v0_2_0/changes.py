"""Changes to the stored jobs of release 0.2.0, for the tests that all releases share."""

# A finished file, the columns that tell its rows apart, a wider job, and how many rows that has at least.
WIDER = [
    ("equilibria", ("R",), {"sweep.R": [10, 2, 0.5]}, 3),
    ("branches", ("q",), {"sweep.q": [0.9, 1]}, 2),
    ("strategies", ("R",), {"sweep.R": [2, 3]}, 2),
    ("verdicts", ("R",), {"sweep.R": [0.5, 2, 5, 150]}, 4),
    ("tolerance", ("D",), {"sweep.D": [0.01, 0.015, 0.02]}, 3),
    ("stages", ("b",), {"sweep.b": [1, 1.5, 2]}, 3),
    ("states", ("infection",), {"sweep.infection": [0.5, 1, 2]}, 3),
    ("ranks", ("R",), {"sweep.R": [8, 7, 6, 5, 4, 3, 2, -1]}, 8),
    ("function", ("c",), {"sweep.c": [0.05, 0.1, 0.2]}, 3),
]

# A stopped run, and a job with one more task.
WIDER_STOPPED = {
    "stopped-stages": {"sweep.b": [1, 2, 3, 4]},
    "stopped-diffusion": {"sweep.D": [0.01, 0.02, 0.03, 0.04]},
    "stopped-fission": {"sweep.k": [1, 2, 3, 4]},
    "stopped-cohorts": {"sweep.b": [1, 2, 3, 4]},
    "stopped-states": {"sweep.infection": [1, 2, 3, 4]},
    "stopped-planning": {"sweep.R": [3, 4, 5, 6]},
    "stopped-tolerance": {"sweep.R": [3, 5, 4, 6]},
    "stopped-equilibria": {"sweep.R": [3, 4, 5, 6]},
}

# A file or stopped run, a change that would discard its work, and what the refusal says.
REFUSED = [
    ("equilibria", {"equilibria.stability": False}, "equilibria.stability"),
    ("branches", {"equilibria.follow.stop": 50}, "equilibria.follow.stop was 40"),
    ("strategies", {"equilibria.trait.start": 0.7}, "equilibria.trait.start was 0.6"),
    ("tolerance", {"model.diffusion": "2*D"}, "model.diffusion was 'D'"),
    ("stages", {"solver.t_start": 0.5}, "solver.t_start was 1"),
    ("stages", {"model.species.young.transfers[1].when": "x >= 1"}, "when was 'x >= 1.03'"),
    ("stages", {"model.tables.warmth.origin": "2001-02-26"}, "origin was '2001-02-27'"),
    ("states", {"model.states.age.growth": 2}, "model.states.age.growth was 1"),
    ("ranks", {"sweep.R": [2, 3]}, "work of 4 task"),
    ("function", {"model.states.age.growth": 2}, "different job"),
    ("stopped-stages", {"model.species.adult.pulses[1].survival": 0.7}, "survival was 0.8"),
    ("stopped-states", {"solver.reconstruct.particles": 50}, "solver.reconstruct.particles was 40"),
    ("stopped-equilibria", {"model.mortality": 2}, "model.mortality was 1"),
]
