import math
import threading

import numba
import pytest
from kill_and_resume import datasets

import parspm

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

    with pytest.raises(parspm.TaskError, match=r"model.mortality is nan at t = 0, x = 0.5"):
        parspm.solve(parspm.Model(mortality=mortality, **ONE), dt=1, t_end=1)


def test_unusable_functions_are_bad_input():
    with pytest.raises(parspm.InputError, match="unknown name 'size'"):
        parspm.Model(mortality=lambda size: size, **ONE)
    with pytest.raises(parspm.InputError, match=r"model\.mortality: numba cannot compile"):
        parspm.solve(parspm.Model(mortality=lambda x: object(), **ONE), dt=1, t_end=1)
