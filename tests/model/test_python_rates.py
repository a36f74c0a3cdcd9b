import enum
import math
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from kill_and_resume import datasets

import parspm
from parspm.model.python_rate import PythonRate

SCALE = 1.0
ONE = {"domain": [0, 1], "initial": {"positions": [0.5], "masses": [1]}}


@numba.njit
def half(value):
    return value / 2


def scaled(x, k, offset=0.25):
    return SCALE * half(k * x) + offset


def test_a_function_is_compiled_again_when_a_value_in_it_changes(monkeypatch):
    model = parspm.Model(parameters={"k": 2}, mortality=scaled, **ONE)
    assert parspm.solve(model, dt=1, t_end=1)["mass"] == pytest.approx(math.exp(-0.75))
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    assert parspm.solve(model, dt=1, t_end=1)["mass"] == pytest.approx(math.exp(-1.75))


def test_a_closure_runs_in_forked_and_spawned_workers():
    def growth_at(speed):
        return lambda x: speed * (1 - x)

    model = parspm.Model(
        parameters={"k": 1}, domain=[0, 1], initial=lambda x: 2 * x, growth=growth_at(0.5), mortality="k"
    )
    job = {**model, "solver": {"dt": 0.1, "t_end": 1, "particles": 50}, "sweep": {"k": [1, 2, 3]}}
    results = parspm.run(job, "serial.h5", workers=1)
    assert results.column("mean") == pytest.approx(1 - math.exp(-0.5) / 3, abs=1e-4)
    parspm.run(job, "forked.h5", workers=2)
    thread = threading.Thread(target=parspm.run, args=(job, "spawned.h5", 2))  # as in a notebook
    thread.start()
    thread.join()
    assert datasets("serial.h5") == datasets("forked.h5") == datasets("spawned.h5")


def test_a_function_that_raises_fails_its_task():
    def mortality(x):
        if x > 0.1:
            raise ValueError("too large")
        return 1.0

    with pytest.raises(parspm.TaskError, match=r"model.mortality failed at t = 0, x = 0.5: .* ValueError: too large"):
        parspm.solve(parspm.Model(mortality=mortality, **ONE), dt=1, t_end=1)


def test_unusable_functions_are_bad_input():
    with pytest.raises(parspm.InputError, match="unknown name 'size'"):
        parspm.Model(mortality=lambda size: size, **ONE)
    with pytest.raises(parspm.InputError, match=r"model\.mortality: numba cannot compile"):
        parspm.solve(parspm.Model(mortality=lambda x: object(), **ONE), dt=1, t_end=1)


@numba.njit
def rate_of_death(x):
    return SCALE


def through_a_module(x):
    return LIBRARY.rate_of_death(x)


def in_a_closure(helper):
    return lambda x: helper(x)


HELPERS = (rate_of_death,)
LIBRARY = types.ModuleType("library")
LIBRARY.rate_of_death = rate_of_death


@pytest.mark.parametrize(
    "rate",
    [
        lambda x: rate_of_death(x),
        through_a_module,
        in_a_closure(rate_of_death),
        lambda x: HELPERS[0](x),
        in_a_closure(numba.extending.register_jitable(lambda x: SCALE)),
        in_a_closure(lambda x: SCALE),
    ],
    ids=["global", "module", "closure", "tuple", "jitable", "plain"],
)
def test_a_helper_that_is_already_compiled_follows_its_globals(monkeypatch, rate):
    assert rate_of_death(0.0) == 1
    for scale in (1.0, 2.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        solution = parspm.solve(parspm.Model(domain=[0, 1], mortality=rate, initial=rate), dt=1, t_end=1, particles=2)
        assert solution["mass"] == pytest.approx(scale * math.exp(-scale))


@numba.njit("int64(int64)")
def whole(n):
    return n


@numba.njit
def factorial(n):
    return 1 if n < 2 else n * factorial(n - 1)


def test_a_helper_keeps_its_signature():
    model = parspm.Model(mortality=lambda x: whole(1 + x), **ONE)
    assert parspm.solve(model, dt=1, t_end=1)["mass"] == pytest.approx(math.exp(-1))


def test_a_helper_that_calls_itself_is_refused():
    with pytest.raises(parspm.InputError, match="factorial calls itself"):
        parspm.Model(mortality=lambda x: factorial(x), **ONE)


def in_spawned_workers(rate):
    job = {**parspm.Model(parameters={"k": 1}, mortality=rate, **ONE), "solver": {"dt": 1, "t_end": 1}}
    with ThreadPoolExecutor() as pool:
        return pool.submit(parspm.run, job | {"sweep": {"k": [1, 2]}}, workers=2).result()


def test_a_global_that_is_named_like_an_attribute_does_not_matter(monkeypatch):
    monkeypatch.setitem(globals(), "pi", 3)
    assert in_spawned_workers(lambda x: math.pi).column("mass") == pytest.approx(math.exp(-math.pi))


def test_a_value_that_does_not_reach_the_workers_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(math, "tau", 6.0)
    with pytest.raises(parspm.InputError, match="other values in a worker"):
        in_spawned_workers(lambda x: math.tau)


@pytest.mark.parametrize(
    "text", ["def rate(x): return {}", "class Rates(Enum): DEATH = {}\ndef rate(x): return Rates.DEATH.value"]
)
def test_an_edit_is_noticed_in_any_module_and_in_an_enum(text):
    spaces = [{"__name__": "numba_rates", "Enum": enum.Enum} for _ in range(3)]
    for space, value in zip(spaces, (1.0, 1.0, 2.0), strict=True):
        exec(text.format(value), space)
    first, same, edited = (PythonRate(space["rate"], "rate").digest for space in spaces)
    assert first == same != edited


def test_a_helper_whose_changes_cannot_be_seen_is_refused():
    with pytest.raises(parspm.InputError, match=r"@numba\.njit"):
        parspm.Model(mortality=in_a_closure(numba.vectorize(half.py_func)), **ONE)
