"""Changes to the stored jobs of release 0.1.0, for the tests that all releases share."""

# A finished file, the columns that tell its rows apart, a wider job, and how many rows that has at least.
WIDER = [
    ("ladder", ("b", "level"), {"sweep.b": [7, 6, 5.5, 5]}, 12),
    ("ladder", ("b", "level"), {"ladder.levels": 4}, 8),
    ("ensemble", ("b", "c"), {"ensemble.count": 16}, 16),
    ("tolerance", ("b",), {"sweep.b": [4, 5, 6]}, 3),
    ("scan", ("A",), {"sweep.A": [0.25, 0.5, 1.5]}, 6),
    ("species", ("b",), {"sweep.b": [1, 1.5, 2]}, 3),
    ("function", ("c",), {"sweep.c": [0.05, 0.1, 0.2]}, 3),
]

# A stopped run, and a job with one more task.
WIDER_STOPPED = {
    name: {"sweep.b": [4, 5, 6, 7, 8]} for name in ("stopped-euler", "stopped-strang", "stopped-tolerance")
}

# A file or stopped run, a change that would discard its work, and what the refusal says.
REFUSED = [
    *(
        (name, {"model.initial": "2"}, "different job.*model.initial was '1(/4)?' and is now '2'")
        for name in ("ladder", "ensemble", "tolerance", "scan", "function", *WIDER_STOPPED)
    ),
    ("species", {"model.species.larva.initial": "2"}, "different job.*larva.initial was '1' and is now '2'"),
    ("ladder", {"solver.dt": 0.4}, "solver.dt was 0.5"),
    ("ladder", {"sweep.b": [5]}, "work of 3 task"),
    ("ensemble", {"model.mortality": "c + exp(-1.3)*total"}, "model.mortality was"),
    ("ensemble", {"ensemble.seed": 4}, "work of 8 task"),
    ("tolerance", {"solver.tolerance": 1e-5}, "solver.tolerance was"),
    ("stopped-euler", {"sweep.b": [4, 5, 7]}, "work of 1 task"),
]
