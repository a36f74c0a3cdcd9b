import io
import os
import pty
import sys
import termios
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, cli, command, execute, read_exactly, started

import parspm
from parspm.cli import main
from parspm.report.tables import write_csv

BAD = {
    "misspelt key": (("--set", "solver.tend=1"), "Did you mean 't_end'"),
    "unknown name": (("--set", "model.mortality='cc'"), "unknown name 'cc'"),
    "circular definition": (("--set", "model.define={p='q', q='p'}"), "circular"),
    "code": (("--set", "model.growth=\"__import__('os').system('touch pwned')\""), "model.growth"),
    "negative dt": (("--set", "solver.dt=-1"), "solver.dt: must be positive"),
    "unwritable output": (("-o", "/proc/out.h5"), "cannot write /proc/out.h5"),
    "unknown flag": (("--wrokers", "2"), "--wrokers"),
}


@pytest.mark.parametrize("ranks", [0, pytest.param(3, marks=pytest.mark.ranks)])
@pytest.mark.parametrize("fault", BAD)
def test_bad_input_exits_2_with_one_message(job, fault, ranks, tmp_path):
    words, cause = BAD[fault]
    done = cli("run", job, *words, ranks=ranks, code=2)
    assert done.stderr.count("parspm: ") == done.stderr.count(cause) == 1
    assert "Traceback" not in done.stderr
    assert (done.stdout, list(tmp_path.iterdir())) == ("", [job])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run exmaple3", "Did you mean 'example3'"),
        ("run job.toml -o missing/out.h5", "there is no folder"),
        ("run job.toml -o .", "it is a folder"),
        ("run job.toml -o /dev/null --overwrite", "not a regular file"),
        ("run job.toml --set dt", "KEY=VALUE"),
        ("run job.toml --workers 0", "workers"),
        ("run job.toml --part 2/2", "K/N"),
        ("show missing.h5", "No such file"),
        ("show job.toml", "not a parspm result"),
        ("plot missing.h5 -o out.gif", "format"),
        ("examples nothing", "no example"),
        ("cancel job.h5", "no job was submitted"),
    ],
)
def test_other_mistakes(job, line, cause, capsys):
    assert main(line.split()) == 2
    assert cause in capsys.readouterr().err


def test_results_go_to_standard_output_and_csv_is_exact(job):
    done = cli("run", job, "--set", "ladder.levels=2", "--set", "sweep.c=[0.1, 99]", code=1)
    assert [line.split()[3] for line in done.stdout.splitlines()[1:13]] == ["done", "done", "failed", "failed"] * 3
    assert "solving 12 of 12" in done.stderr
    shown = read_exactly(io.StringIO(cli("show", "job.h5", "--csv").stdout))
    pd.testing.assert_frame_equal(shown.fillna({"message": ""}), parspm.load("job.h5").table(), check_exact=True)


def test_a_terminal_gets_a_progress_bar(job):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    with started(command("run", job), stderr=theirs) as process:
        process.wait(240)
    assert b"0/3" in os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)


def test_exported_particles_can_start_another_run(job, capsys):
    first = parspm.run(job, "job.h5")
    assert main(["show", "job.h5", "--table", "particles", "--where", "b=2.5", "--csv"]) == 0
    Path("start.csv").write_text(capsys.readouterr().out)
    again = parspm.run(job, overrides={"model.initial": {"file": "start.csv"}, "solver.t_end": 0})
    np.testing.assert_array_equal(again.measure().masses, first.measure(1).masses)
    assert main(["show", "job.h5", "--table", "density", "--row", "1", "--csv"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["mass"].sum() == pytest.approx(first.measure(1).mass)


def test_overrides_may_come_first_and_may_remove_keys(job):
    assert main(["run", "--set", "sweep=", "ladder.levels=", "solver.t_end=1", str(job), "--quiet"]) == 0
    assert parspm.load("job.h5").column("t").tolist() == [1]


def test_text_in_csv_stays_text():
    stream = io.StringIO()
    write_csv(stream, [{"message": np.array(['=cmd|"x", y\nz'], object), "mass": np.array([-1.0])}])
    assert stream.getvalue() == 'message,mass\n"\'=cmd|""x"", y\nz",-1.0\n'


def test_examples_are_listed_and_printed(capsys):
    assert main(["examples"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == len(list((ROOT / "parspm" / "examples").glob("*.toml"))) > 20
    assert main(["examples", "daphnia"]) == 0
    assert "[model.environment.food]" in capsys.readouterr().out


def test_help_imports_nothing_heavy():
    code = "import sys, parspm.cli.arguments; print({'numpy', 'numba', 'h5py', 'mpi4py'} & set(sys.modules))"
    assert execute([sys.executable, "-c", code]).stdout == "set()\n"


@pytest.mark.parametrize("reading", ["parspm.load('out.h5').table()", "main(['show', 'out.h5'])"])
def test_reading_results_imports_neither_the_solver_nor_numba(job, reading):
    parspm.run(job, "out.h5", workers=1)
    heavy = {"numba", "parspm.solver.running.simulation", "parspm.studies"}
    code = f"import sys, parspm; from parspm.cli import main; {reading}; print({heavy} & set(sys.modules))"
    assert execute([sys.executable, "-c", code]).stdout.splitlines()[-1] == "set()"


def test_local_runs_need_no_mpi_library(job):
    without = {"MPI4PY_LIBMPI": "/nonexistent/libmpi.so"}
    cli("run", job, "--workers", 2, env=without)
    assert "absent  MPI library" in cli("doctor", env=without).stdout
    assert "cannot load an MPI library" in cli("run", job, env=without | {"PMI_SIZE": "2"}, code=2).stderr
