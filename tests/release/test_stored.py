"""The files and stopped runs that each release left on disk still open, widen and resume."""

import numpy as np
import pytest
from release.fixtures import FOLDERS, Fixture, fixtures_of, ignore_mixed_releases, module_of

import parspm

ALL = [fixture for release in FOLDERS for fixture in fixtures_of(release)]
FINISHED = [fixture for fixture in ALL if not fixture.is_stopped]
STOPPED = [fixture for fixture in ALL if fixture.is_stopped]

pytestmark = ignore_mixed_releases


def changes(table):
    """The cases of this name in every release's `changes.py`."""
    return [
        pytest.param(Fixture(release, name), *case, id=f"{release} {name}")
        for release in FOLDERS
        for name, *case in getattr(module_of(release, "changes"), table)
    ]


def assert_ledger_tells_releases_apart(results, fixture, old_rows):
    releases = results.ledger()["release"]
    assert set(releases[old_rows]) == {fixture.release}
    assert set(releases.drop(old_rows)) == {parspm.__version__}


@pytest.mark.parametrize("fixture", ALL, ids=str)
def test_it_opens_whole(fixture):
    results, recorded = fixture.copy().load(), fixture.recorded["columns"]
    columns, table = fixture.jobs.columns_of(results), results.table()
    for name, values in recorded.items():
        np.testing.assert_array_equal(columns[name], values, err_msg=name)
    assert set(recorded) - set(results.ledger()) <= set(table)
    if "mass" in recorded:
        np.testing.assert_array_equal(table["mass"], recorded["mass"])
    assert fixture.recorded.get("about", {}).items() <= results.about.items()
    assert len(fixture.done_rows) == results.counts()["done"] >= 1
    assert set(results.ledger()["release"][fixture.done_rows]) == {fixture.release}
    for row in fixture.done_rows:
        fixture.assert_row_is_kept(results, row, row)


@pytest.mark.parametrize("fixture", FINISHED, ids=str)
def test_a_complete_file_is_left_untouched(fixture):
    fixture.copy()
    if fixture.has_other_bytecode:
        fixture.assert_refused(None, "different job.*Python function")
        return
    before = fixture.on_disk(), fixture.output.stat().st_mtime_ns
    assert fixture.run().counts()["done"] == len(fixture.done_rows)
    assert (fixture.on_disk(), fixture.output.stat().st_mtime_ns) == before


@pytest.mark.parametrize(("fixture", "inputs", "overrides", "least"), changes("WIDER"))
def test_widening_keeps_the_old_rows(fixture, inputs, overrides, least):
    fixture.copy()
    if fixture.has_other_bytecode:
        fixture.assert_refused(overrides, "different job.*Python function")
        return
    with pytest.warns(UserWarning, match=f"holds tasks that parspm {fixture.release} solved"):
        results = fixture.run(overrides)
    old = fixture.recorded["columns"]
    assert len(results.column("status")) >= least > len(old["status"])
    assert results.counts()["done"] == len(results.column("status")) - old["status"].count("failed")
    points = list(zip(*(results.column(name).tolist() for name in inputs), strict=True))
    moved_to = [points.index(point) for point in zip(*(old[name] for name in inputs), strict=True)]
    # What was the finest level of a ladder had nothing to be compared with.
    filling = ("error", "order") if "ladder.levels" in overrides else ()
    for old_row in fixture.done_rows:
        fixture.assert_row_is_kept(results, moved_to[old_row], old_row, filling)
    assert results.column("message")[moved_to].tolist() == old["message"]
    assert_ledger_tells_releases_apart(results, fixture, moved_to)
    if "mass" in old:
        assert np.isfinite(results.column("mass")[results.column("status") == "done"]).all()
    assert fixture.run(overrides).ledger().equals(results.ledger())


@pytest.mark.parametrize(("fixture", "overrides", "reason"), changes("REFUSED"))
def test_a_job_that_would_discard_work_is_refused(fixture, overrides, reason):
    fixture.copy().assert_refused(overrides, reason)


@pytest.mark.parametrize("fixture", STOPPED, ids=str)
def test_a_stopped_run_solves_only_what_is_missing(fixture):
    statuses = fixture.copy().recorded["columns"]["status"]
    assert set(statuses) == {"done", "pending"}
    wider = module_of(fixture.release, "changes").WIDER_STOPPED[fixture.name]
    # The second run adds to a file that already holds the work of two releases.
    for overrides, added in [(None, 0), (wider, 1)]:
        with pytest.warns(UserWarning, match=f"holds tasks that parspm {fixture.release} solved"):
            results = fixture.run(overrides)
        assert results.column("status").tolist() == ["done"] * (len(statuses) + added)
        for row in fixture.done_rows:
            fixture.assert_row_is_kept(results, row, row)
        assert_ledger_tells_releases_apart(results, fixture, fixture.done_rows)
        assert not fixture.journal.exists()


@pytest.mark.parametrize("fixture", STOPPED, ids=str)
def test_a_stopped_run_can_be_widened_before_it_is_finished(fixture):
    results = fixture.copy().run(module_of(fixture.release, "changes").WIDER_STOPPED[fixture.name])
    assert results.column("status").tolist() == ["done"] * (len(fixture.recorded["columns"]["status"]) + 1)
    for row in fixture.done_rows:
        fixture.assert_row_is_kept(results, row, row)
    assert not fixture.journal.exists()
