"""The stopped runs of parspm 0.2.0 go on from their checkpoints, to the answers that it gave itself."""

import re

import numpy as np
import pytest
from release.fixtures import Fixture, ignore_mixed_releases
from release.v0_2_0 import stored_jobs
from release.v0_2_0.stored_jobs import arrays_of
from support import cli

FIXED_STEPS = ["stopped-stages", "stopped-diffusion", "stopped-fission", "stopped-cohorts"]
WITH_ERROR_BARS = ["stopped-planning", "stopped-tolerance", "stopped-equilibria"]
# Another compiler or processor may round in another way. Any other change at fixed steps is far larger.
ROUNDING = 1e-9
# In each run with a checkpoint, this row has it.
INTERRUPTED = 2
NUMBER = re.compile(r"\d+(?:\.\d+)?")

pytestmark = ignore_mixed_releases


def copied(name):
    return Fixture("0.2.0", name).copy()


def assert_same_but_for_rounding(found, wanted, name):
    """Numbers are compared on the scale of the largest among them, since some are zero but for rounding."""
    wanted = np.array(wanted)
    if wanted.dtype.kind == "f":
        scale = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=ROUNDING * scale, err_msg=name)
    else:
        np.testing.assert_array_equal(found, wanted, err_msg=name)


def assert_resumed_as_the_release_did(fixture, results):
    resumed = fixture.recorded["resumed"]
    for name in resumed["columns"].keys() - {"message", *results.ledger()}:
        assert_same_but_for_rounding(results.column(name), resumed["columns"][name], name)
    # A warning may be worded anew, but it gives the same rates and times.
    for found, wanted in zip(results.column("message"), resumed["columns"]["message"], strict=True):
        assert set(NUMBER.findall(found)) == set(NUMBER.findall(wanted)), found
    for row, arrays in resumed["arrays"].items():
        found = arrays_of(results, int(row))
        for name, wanted in arrays.items():
            assert_same_but_for_rounding(found[name], wanted, name)


@pytest.mark.parametrize("name", FIXED_STEPS)
def test_fixed_steps_resume_to_the_same_numbers(name):
    fixture = copied(name)
    assert_resumed_as_the_release_did(fixture, fixture.run())


def test_reconstruction_in_several_states_resumes_to_within_what_rounding_changes():
    """Rounding decides which particles it keeps. So the bar is three times the spread that the release showed."""
    fixture = copied("stopped-states")
    results, resumed = fixture.run(), fixture.recorded["resumed"]
    assert {"mass", "mean_load", "cases"} <= set(resumed["spread"])
    for name, spread in resumed["spread"].items():
        wanted = np.array(resumed["columns"][name])
        assert (np.abs(results.column(name) - wanted) <= 3 * np.array(spread) + ROUNDING * np.abs(wanted)).all(), name
    found = arrays_of(results, INTERRUPTED)
    for name, wanted in resumed["arrays"][str(INTERRUPTED)].items():
        if name.startswith("snapshot 0.5 "):  # The checkpoint holds this snapshot.
            np.testing.assert_array_equal(found[name], wanted, err_msg=name)


@pytest.mark.ranks
def test_a_run_that_one_process_began_is_finished_by_ranks():
    fixture = copied("stopped-stages")
    cli("run", stored_jobs.job(fixture.name), ranks=2)
    assert_resumed_as_the_release_did(fixture, fixture.load())


@pytest.mark.parametrize("name", WITH_ERROR_BARS)
def test_other_runs_resume_to_within_the_error_bars_of_the_release(name):
    fixture = copied(name)
    results, wanted = fixture.run(), fixture.recorded["resumed"]["columns"]
    with_bars = [column for column in wanted if f"{column}_error" in wanted]
    assert {"mass", "mean", "variance", "crowding"} <= set(with_bars)
    for column in with_bars:
        assert (np.abs(results.column(column) - wanted[column]) <= wanted[f"{column}_error"]).all(), column
    for column in wanted.keys() & {"status", "message", "converged", "equilibria", "stable_equilibria"}:
        assert results.column(column).tolist() == wanted[column]


@pytest.mark.parametrize("name", [*FIXED_STEPS, "stopped-states", "stopped-tolerance"])
def test_a_task_goes_on_from_its_checkpoint(name):
    """Starting again would give the same answer too. So the checkpoint gets a mark, which must reach the result."""
    fixture = copied(name)
    with fixture.editing_checkpoint() as saved:
        marked_first_mass = saved["series"][0, 1] = saved["series"][0, 1] * (1 + 1e-6)
    assert fixture.run().series(INTERRUPTED)["mass"].iloc[0] == marked_first_mass


def test_a_changed_census_is_refused(monkeypatch):
    census = stored_jobs.DATA_FILES["census.csv"].replace("0.9;1", "0.9;2")
    monkeypatch.setitem(stored_jobs.DATA_FILES, "census.csv", census)
    copied("stages").assert_refused(None, r"content of census\.csv")


def test_a_changed_helper_of_a_function_is_refused(monkeypatch):
    monkeypatch.setattr(stored_jobs, "AGEING", 0.2)
    copied("function").assert_refused(None, "different job")


def test_new_labels_solve_nothing():
    fixture = copied("stages")
    results = fixture.run({"labels.x": "size"})
    assert '"size"' in results.about["job"]
    for row in fixture.done_rows:
        fixture.assert_row_is_kept(results, row, row)
