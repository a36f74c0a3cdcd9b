"""A model, a job or an expression that is copied or pickled stays the same."""

import copy
import math
import pickle
import sys
from pathlib import Path

import cloudpickle
import numba
import numpy as np
import pytest
from support import execute

import parspm
from parspm.job.document import open_job
from parspm.job.examples import example_paths
from parspm.job.study import Attempt
from parspm.model.expression import ONE, ZERO, constant, evaluate, named, symbol, total, where
from parspm.solver.running.supervision import Supervisor
from parspm.studies import read_job

COPIES = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
    "cloudpickle": lambda value: pickle.loads(cloudpickle.dumps(value)),
}
each_way = pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
SOLVER = {"t_end": 2, "dt": 0.01}


def circling(**changes):
    """A transfer keeps everyone, so the mass is 0.9 exp(-μt)."""
    keys = {
        "parameters": {"mu": 0.1},
        "domain": [0, 1],
        "growth": 1,
        "mortality": "mu",
        "initial": {"positions": np.array([0.2, 0.5]), "masses": np.array([0.4, 0.5])},
        "transfers": [{"when": "x >= 0.9", "at": 0}],
    }
    return parspm.Model(**keys | changes)


def exact(mu=0.1):
    return pytest.approx(0.9 * math.exp(-2 * mu), rel=1e-6)


def mass(model):
    return parspm.solve(model, **SOLVER)["mass"]


def solved(job):
    return job.solve(Attempt(job.equation.parameters, job.settings({}), Supervisor()))


@each_way
def test_an_expression_is_its_own_copy(copied):
    x = symbol("x")
    for expr in (ZERO, ONE, constant(-0.0), constant(math.nan), named("rate", where(x < 1, x * x, 0))):
        assert copied(expr) is expr


@each_way
def test_a_deep_expression_is_copied_without_recursion(copied):
    terms = 5 * sys.getrecursionlimit()
    expr = total(k * symbol("x") for k in range(1, terms + 1))
    assert copied(expr) is expr
    assert evaluate(expr, {"x": 2.0}) == terms * (terms + 1)


@each_way
@pytest.mark.parametrize(
    "changes", [{}, {"mortality": "loss(x)", "tables": {"loss": {"argument": [0, 1], "value": [0.1, 0.1]}}}]
)
def test_a_copied_model_has_the_same_solution(copied, changes):
    model = circling(**changes)
    assert mass(copied(model)) == mass(model) == exact()
    assert copied(parspm.solve(model, **SOLVER))["mass"] == mass(model)


@pytest.mark.parametrize("way", ["copy", "deepcopy", "cloudpickle"])
@pytest.mark.parametrize("wrap", [lambda function: function, numba.njit], ids=["plain", "jitted"])
def test_python_functions_are_copied_with_their_model_and_job(way, wrap):
    model = circling(mortality=wrap(lambda x, mu: mu + 0 * x))
    job = read_job(open_job({**model, "solver": SOLVER}))
    assert solved(job).values["mass"] == exact()
    assert solved(COPIES[way](job)).values["mass"] == mass(COPIES[way](model)) == exact()


def test_an_attribute_is_no_edit():
    with pytest.warns(UserWarning, match=r'Edit model\["model"\]\["mortality"\]'):
        circling().mortality = 0.5


@each_way
def test_an_edit_changes_only_the_model_that_was_edited(copied):
    model = circling()
    edited = copied(model)
    assert mass(edited) == exact()
    edited["parameters"]["mu"] = 0.2
    assert mass(edited) == exact(0.2)
    edited["model"]["mortality"] = "2*mu"
    assert mass(edited) == exact(0.4)
    edited["model"]["initial"]["masses"] *= 2
    assert mass(edited) / 2 == exact(0.4)
    assert mass(model) == exact()


@each_way
@pytest.mark.parametrize("name", example_paths())
def test_a_copied_job_has_the_same_terms_and_names(copied, name):
    job = read_job(open_job(name))
    other = copied(job)
    assert [expr.digest for expr in other.equation.dynamics] == [expr.digest for expr in job.equation.dynamics]
    assert [(s.moves, s.diffuses) for s in other.equation.species] == [
        (s.moves, s.diffuses) for s in job.equation.species
    ]
    assert (other.identity, other.layout.as_dict()) == (job.identity, job.layout.as_dict())


def test_another_process_solves_a_pickled_model_and_job():
    model = circling()
    job = read_job(open_job({**model, "solver": SOLVER}))
    expected = solved(job).values["mass"]
    deep = total(k * symbol("x") for k in range(1, 5001))
    Path("all.pickle").write_bytes(pickle.dumps((model, job, deep)))
    code = f"""
import pickle, parspm
from parspm.job.study import Attempt
from parspm.model.expression import symbol, total
from parspm.solver.running.supervision import Supervisor

with open("all.pickle", "rb") as file:
    model, job, deep = pickle.load(file)
assert deep is total(k * symbol("x") for k in range(1, 5001))
print(parspm.solve(model, **{SOLVER})["mass"])
print(job.solve(Attempt(job.equation.parameters, job.settings({{}}), Supervisor())).values["mass"])
"""
    assert [float(line) for line in execute([sys.executable, "-c", code]).stdout.split()] == [expected] * 2
    assert expected == exact()
