from pathlib import Path

import pytest
from kill_and_resume import datasets
from support import cli, document

import parspm


def started(results):
    return set(results.ledger()["started"]) - {0}


def test_a_complete_output_is_left_untouched():
    parspm.run(document(), "out.h5")
    before = Path("out.h5").stat()
    parspm.run(document(), "out.h5", overrides={"model.mortality": "c+0.1 * (total)", "limits.seconds": 5})
    assert Path("out.h5").stat().st_mtime_ns == before.st_mtime_ns


def test_a_wider_sweep_and_a_deeper_ladder_reuse_what_is_there():
    job = document(ladder={"levels": 2}, stationary={}, output={"times": [1]})
    first = started(parspm.run(job, "out.h5"))
    wider = {"ladder.levels": 3, "sweep.b": [3.5, 3.0, 2.5, 2.0], "sweep.c": [0.1, 0.2]}
    assert first < started(parspm.run(job, "out.h5", overrides=wider))
    parspm.run(job, "fresh.h5", overrides=wider)
    assert datasets("out.h5") == datasets("fresh.h5")


@pytest.mark.parametrize(
    ("overrides", "difference"),
    [
        ({"model.births[1].rate": "b"}, r"model.births\[1\].rate was 'b\*x\^2\*\(1 - x\)' and is now 'b'"),
        ({"model.initial": "2"}, "model.initial was '1'"),
        ({"solver.dt": 0.05}, "solver.dt was 0.1 and is now 0.05"),
        ({"parameters.c": 0.2}, "parameters.c"),
        ({"sweep.b": [2.0]}, "work of 2 task"),
    ],
)
def test_a_changed_job_is_refused_with_what_differs(overrides, difference):
    parspm.run(document(), "out.h5")
    before = Path("out.h5").read_bytes()
    with pytest.raises(parspm.InputError, match=difference):
        parspm.run(document(), "out.h5", overrides=overrides)
    assert Path("out.h5").read_bytes() == before
    assert not Path("out.h5.journal").exists()


def test_a_changed_data_file_is_noticed():
    job = document()
    job["model"]["initial"] = {"file": "start.csv"}
    Path("start.csv").write_text("position,mass\n0.5,1\n")
    first = parspm.run(job, "out.h5").column("mass")
    Path("start.csv").write_text("position,mass\n0.5,2\n")
    with pytest.raises(parspm.InputError, match=r"content of start\.csv"):
        parspm.run(job, "out.h5")
    assert (parspm.run(job, "out.h5", overwrite=True).column("mass") != first).all()


def test_equal_tasks_are_solved_once():
    results = parspm.run(document(sweep={"solver.dt": [0.1, 0.1, 0.2]}))
    assert results.counts()["done"] == 3
    assert len(started(results)) == 2


def test_an_unfinished_run_shows_pending_rows_and_is_protected(job):
    cli("run", job, "--part", "0/2")
    partial = parspm.load("job.h5")
    assert partial.counts() == {"pending": 1, "done": 2, "failed": 0}
    assert "pending" in cli("show", "job.h5").stdout
    with pytest.raises(parspm.InputError, match="work of 2 task"):
        parspm.run(job, "job.h5", overrides={"parameters.c": 0.2})
    kept = started(partial)
    assert kept < started(parspm.run(job, "job.h5"))
    assert partial.measure(0).mass == parspm.load("job.h5").measure(0).mass


@pytest.mark.parametrize(
    ("damage", "left"), [("truncate", 2), ("payload", 2), ("header", 2), ("garbage", 3), ("zeros", 0)]
)
def test_damaged_records_are_solved_again(job, damage, left):
    parspm.run(job, "clean.h5")
    cli("run", job, "--part", "0/1", "--workers", 1)
    (journal,) = Path("job.h5.journal").glob("*.records")
    data = journal.read_bytes()

    def flipped(place):
        return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]

    forms = {
        "truncate": data[:-9],
        "payload": flipped(len(data) // 2),
        "header": flipped(22),
        "garbage": b"\x89PSJ?" + data + b"\x89PSJ",
    }
    journal.write_bytes(forms.get(damage, bytes(len(data))))
    kept = started(parspm.load("job.h5"))
    assert len(kept) == left
    assert kept <= started(parspm.run(job, "job.h5"))
    assert datasets("job.h5") == datasets("clean.h5")


def test_a_change_that_spares_the_first_task_is_noticed():
    job = document(sweep={"solver.particles": [4, 16]})
    job["solver"]["reconstruct"] = {"method": "equal-mass"}
    parspm.run(job, "out.h5")
    with pytest.raises(parspm.InputError, match="work of 1 task"):
        parspm.run(job, "out.h5", overrides={"solver.reconstruct.particles": 4})
