import numpy as np
import pytest
from support import document

import parspm
from parspm.engine.validate import checked_tasks


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"solver.t_edn": 1}, r"solver.t_edn: unknown key.*Did you mean 't_end'"),
        ({"modle": {}}, "Did you mean 'model'"),
        ({"model.mortality": "totl"}, r"model.mortality: unknown name 'totl'. Did you mean 'total'"),
        ({"model.define": {"p": "q", "q": "r", "r": "p"}}, "circular definition: . -> . -> . -> ."),
        ({"model.integrals.total": "total"}, "circular"),
        ({"model.mortality": "y"}, "cannot depend on 'y'"),
        ({"model.initial": "total"}, "cannot depend on 'total'"),
        ({"model.initial": "x - 0.5"}, "model.initial: the density is -"),
        ({"model.initial": {"positions": [2], "masses": [1]}}, "outside the domain"),
        ({"model.initial": {"positions": [0.5], "masses": [-1]}}, "negative"),
        ({"model.domain": [1, 0]}, "low end must be below"),
        ({"model.domain": [0, "inf"]}, "support"),
        ({"model.define.b": "1"}, "already defined at parameters.b"),
        ({"model.integrals.mass": "1"}, "'mass' is taken"),
        ({"model.births[1].kernel": "1"}, "either 'at'"),
        ({"model.births.rate": "1"}, r"births\[1\]"),
        ({"parameters.x": 1}, "fixed meaning"),
        ({"parameters.cc": 1}, "no parameter 'cc'. Did you mean 'c'"),
        ({"parameters.c": "1"}, "finite number"),
        ({"parameters.c": float("nan")}, "finite number"),
        ({"solver.dt": -0.1}, "solver.dt: must be positive"),
        ({"solver.dt": True}, "finite number"),
        ({"solver.dt": 1e-300}, "steps"),
        ({"solver.particles": 2.5}, "whole number"),
        ({"solver.particles": 10**8}, "max_particles"),
        ({"solver.scheme": "strnag"}, "Did you mean 'strang'"),
        ({"solver.tolerance": 1e-3, "solver.reconstruct.method": "fixed-location"}, "wrong answer"),
        ({"sweep.bb": [1]}, r"not in \[parameters\]"),
        ({"sweep.b": []}, "at least one value"),
        ({"sweep.b": {"start": 0, "stop": 1, "count": 3, "scale": "log"}}, "must be positive"),
        ({"sweep.solver.dt": [0.1, -1]}, "at solver.dt = -1"),
        ({"sweep": {name: {"start": 0, "stop": 1, "count": 10**4} for name in "bc"}}, "limit is 10,000,000"),
        ({"ladder.levels": 29}, "max_particles"),
        ({"ensemble.parameters.b": [1, 2]}, "varied twice"),
        ({"ensemble": {"count": 4, "parameters": {"c": {"distribution": "normal"}}}}, "Did you mean 'norm'"),
        ({"ensemble": {"count": 4, "parameters": {"c": {"distribution": "norm", "scale": -1}}}}, "not valid arguments"),
        ({"output.times": [-1]}, "negative"),
        ({"slurm.setup": ["rm x"]}, "slurm.setup: unknown key"),
        ({"slurm.options": ["--exp=BASH_ENV=x"]}, "a job file may not set"),
    ],
)
def test_bad_jobs_are_refused_with_the_cause(overrides, cause, tmp_path):
    with pytest.raises(parspm.InputError, match=cause):
        parspm.run(document(), "out.h5", overrides=overrides)
    assert list(tmp_path.iterdir()) == []


def test_rows_follow_the_axes_with_levels_innermost():
    results = parspm.run(
        document(
            sweep={"c": [0.2, 0.1], "b": {"start": 1, "stop": 100, "count": 3, "scale": "log"}}, ladder={"levels": 2}
        ),
        overrides={"solver.t_end": 1},
    )
    table = results.table()
    assert list(table)[:11] == [
        "c",
        "b",
        "status",
        "message",
        "dt",
        "t",
        "mass",
        "mean",
        "variance",
        "growth_rate",
        "total",
    ]
    assert table[["c", "b", "level"]].to_numpy().tolist() == [
        [c, b, k] for c in (0.2, 0.1) for b in (1, 10, 100) for k in (0, 1)
    ]
    assert table["error"][4] == parspm.rho(results.measure(4), results.measure(5))
    assert table["error"][1::2].isna().all()
    assert results.to_xarray()["mass"].sel(c=0.1, b=10, level=1) == table["mass"][9]


def test_a_widened_sweep_meets_the_old_points():
    old, new = (
        checked_tasks(document(sweep={"b": {"start": 0.1, "stop": stop, "count": n}}), None)
        for stop, n in ((0.7, 7), (1.3, 25))
    )
    assert np.isin(old.keys(), new.keys()).all()


def test_fixing_a_swept_parameter_narrows_the_sweep():
    assert parspm.run(document(), overrides={"parameters.b": 2.2}).column("b").tolist() == [2.2]
    alike = {"parameters.b": 2.2, "parameters.b2": 0, "sweep.b2": [1]}
    assert parspm.run(document(), overrides=alike, overwrite=True).column("b").tolist() == [2.2]


@pytest.mark.parametrize(
    ("sections", "key"),
    [
        ({"sweep": {"solver.dt": [0.1, 0.5]}}, "solver.dt"),
        ({"sweep": {"solver": {"dt": [0.1, 0.5]}}}, "solver.dt"),
        ({"ensemble": {"parameters": {"c": [0.1, 0.5]}}}, "parameters.c"),
    ],
)
def test_an_override_that_would_change_nothing_is_refused(sections, key):
    with pytest.raises(parspm.InputError, match="would change nothing"):
        checked_tasks(document(**sections), {key: 0.2})
    assert checked_tasks(document(), sections | {key: 0.2})


@pytest.mark.parametrize(
    "overrides",
    [
        {"parameters": {"b": 3, "c": 0.1}},
        {'parameters."b"': 3},
        {"solver.reconstruct.interval": 0.5},
        {"solver.reconstruct": {"every": 5}},
        {"solver.reconstruct.every": [1, 2, 3]},
    ],
)
def test_such_an_override_is_seen_in_any_spelling(overrides):
    with pytest.raises(parspm.InputError, match="would change nothing"):
        checked_tasks(document(sweep={"b": [1, 2], "solver.reconstruct.every": [1, 2]}), overrides)


def test_solver_settings_sweep_like_parameters():
    results = parspm.run(document(sweep={"solver.scheme": ["euler", "strang"], "solver": {"dt": [0.5, 0.25]}}))
    single = parspm.run(document(sweep={}), overrides={"solver.scheme": "strang", "solver.dt": 0.5})
    assert results.to_xarray()["mass"].sel({"solver.scheme": "strang", "solver.dt": 0.5}) == single.column("mass")[0]


def test_a_bad_corner_of_the_initial_data_fails_only_its_task():
    table = parspm.run(document(), overrides={"model.initial": "b - 2.2"}).table()
    assert table["status"].tolist() == ["failed", "done", "done"]
    assert "model.initial" in table["message"][0]


def test_keys_are_the_same_one_by_one_and_all_at_once():
    for sweep in ({}, {"b": [-0.0, 1], "solver.dt": [0.1, 0.2], "c": [1, 2, 3]}):
        tasks = checked_tasks(document(sweep=sweep, ladder={"levels": 2}), None)
        assert tasks.keys().tolist() == [tasks[row].key for row in range(len(tasks))]
