"""The stopped runs of parspm 0.1.0 resume to the true answers, and its tables and functions are still compared."""

import numpy as np
import pytest
from release.fixtures import Fixture, ignore_mixed_releases
from release.v0_1_0 import stored_jobs
from release.v0_1_0.stored_jobs import arithmetic, arrays_of, job
from scipy.integrate import solve_ivp

import parspm

# In each stopped run, the row with b = 5 has a checkpoint.
INTERRUPTED = 1

pytestmark = ignore_mixed_releases


def copied(name):
    return Fixture("0.1.0", name).copy()


def test_a_changed_table_is_refused(monkeypatch):
    fixture = copied("species")
    monkeypatch.setattr(stored_jobs, "WEATHER", stored_jobs.WEATHER.replace("21.5", "22"))
    fixture.assert_refused(None, r"content of weather\.csv")


def other_mortality(x, total, c):
    return 0.1 * x + c * total


@pytest.mark.parametrize(("name", "value"), [("mortality", other_mortality), ("AGEING", 0.2)])
def test_a_changed_function_is_refused(name, value, monkeypatch):
    fixture = copied("function")
    monkeypatch.setattr(stored_jobs, name, value)
    fixture.assert_refused(None, "different job")


def true_mass(b, halved_at=None):
    """The final mass of the stopped runs' model, from its moments; if wanted, with half removed on the way."""

    def slopes(_, state):
        moments, food = state[:4], state[4]
        births = b * food * (moments[1] - 2 * moments[2] + moments[3])
        losses = 0.2 * np.arange(4) + 0.1 + 0.1 * moments[0]
        return [*(births - losses * moments), 1 - food - 0.5 * food * moments[0]]

    def advanced(state, start, stop):
        return solve_ivp(slopes, (start, stop), state, method="DOP853", rtol=1e-12, atol=1e-14).y[:, -1]

    start = [1, 1 / 2, 1 / 3, 1 / 4, 1]
    if halved_at is None:
        return advanced(start, 0, 4)[0]
    return advanced(advanced(start, 0, halved_at) * [0.5, 0.5, 0.5, 0.5, 1], halved_at, 4)[0]


# The errors of these schemes at the jobs' dt = 0.02: within dt, and dt².
@pytest.mark.parametrize(("name", "error"), [("stopped-euler", 0.02), ("stopped-strang", 0.02**2)])
def test_a_task_goes_on_from_its_checkpoint(name, error):
    fixture = copied(name)
    with fixture.editing_checkpoint() as saved:
        saved["particles 0"][1] /= 2
    time = saved["series"][-1, 0]
    assert 1.5 <= time <= 3
    assert true_mass(5) - true_mass(5, time) > 10 * error
    assert fixture.run().column("mass")[INTERRUPTED] == pytest.approx(true_mass(5, time), abs=error)


def test_euler_resumes_to_the_bits_of_an_uninterrupted_run():
    fixture = copied("stopped-euler")
    resumed, straight = fixture.run(), parspm.run(job("stopped-euler"), workers=1)
    rtol = 0 if fixture.recorded["arithmetic"] == arithmetic() else 1e-12
    np.testing.assert_allclose(resumed.column("mass"), straight.column("mass"), rtol=rtol)
    assert list(resumed.snapshots(INTERRUPTED)) == [0.5, 1.01, 3]
    found, wanted = arrays_of(resumed, INTERRUPTED), arrays_of(straight, INTERRUPTED)
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, rtol=rtol, err_msg=name)


def test_strang_resumes_to_the_true_answer():
    results = copied("stopped-strang").run()
    assert results.column("mass") == pytest.approx([true_mass(b) for b in (4, 5, 6, 7)], abs=0.02**2)
    assert list(results.snapshots(INTERRUPTED)) == [1, 2, 3]


def test_a_tolerance_is_met_after_resuming():
    results = copied("stopped-tolerance").run()
    assert results.column("converged").tolist() == [1] * 4
    assert results.column("mass") == pytest.approx([true_mass(b) for b in (4, 5, 6, 7)], rel=1e-5)
