"""A run says when it keeps answers that another release gave, and how to solve them again."""

import dataclasses
import warnings

import pytest
from release.fixtures import Fixture
from support import cli

import parspm
from parspm.claims import Role
from parspm.store.folder import RunFolder

WIDER = {"sweep.R": [10, 2, 0.5]}


def notices(fixture, **options):
    """Run the stored job, and return what it says of releases, and the releases in the ledger afterwards."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = parspm.run(fixture.jobs.job(fixture.name), fixture.output, workers=1, **options)
    said = [str(warning.message) for warning in caught if "holds tasks" in str(warning.message)]
    return said, set(results.ledger()["release"])


@pytest.mark.parametrize("fixture", [Fixture("0.1.0", "scan"), Fixture("0.2.0", "equilibria")], ids=str)
def test_a_complete_file_is_noticed_and_left_as_it_is(fixture):
    before = fixture.copy().on_disk()
    [notice], releases = notices(fixture)
    assert f"{fixture.output} holds tasks that parspm {fixture.release} solved" in notice
    assert "again, run with --overwrite (in Python, overwrite=True)" in notice
    assert (releases, fixture.on_disk()) == ({fixture.release}, before)


@pytest.mark.parametrize(("name", "overrides"), [("equilibria", WIDER), ("stopped-equilibria", None)])
def test_the_notice_lasts_until_the_tasks_are_solved_again(name, overrides):
    fixture = Fixture("0.2.0", name).copy()
    for _ in range(2):  # the first run copies the old tasks into a file of its own
        [notice], releases = notices(fixture, overrides=overrides)
        assert "parspm 0.2.0 solved" in notice
        assert releases == {"0.2.0", parspm.__version__}
    assert notices(fixture, overrides=overrides, overwrite=True) == ([], {parspm.__version__})
    assert notices(fixture, overrides=overrides) == ([], {parspm.__version__})


def test_overwriting_a_stopped_run_solves_all_again():
    assert notices(Fixture("0.2.0", "stopped-equilibria").copy(), overwrite=True) == ([], {parspm.__version__})


def test_a_stopped_run_that_was_overwriting_has_to_finish_first():
    fixture = Fixture("0.2.0", "stopped-equilibria").copy()
    folder = RunFolder(fixture.output.absolute())
    folder.claim(Role.RUN, lambda: None, None)
    folder.write(dataclasses.replace(folder.read(), replaces=True))
    folder.release()
    [notice], releases = notices(fixture, overwrite=True)
    assert "let this run finish and then run with --overwrite" in notice
    assert "0.2.0" in releases
    assert notices(fixture, overwrite=True) == ([], {parspm.__version__})


@pytest.mark.parametrize("name", ["equilibria", "stopped-equilibria"])
def test_the_command_line_says_it_once_even_if_quiet(name):
    fixture = Fixture("0.2.0", name).copy()
    done = cli("run", fixture.jobs.job(name), "--quiet", "--workers", "1")
    assert done.stderr.count("holds tasks that parspm 0.2.0 solved") == 1
    assert done.stderr.startswith("parspm: warning: ")
    assert "--overwrite" in done.stderr
