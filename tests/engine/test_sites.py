"""What large sites have and a private cluster lacks. Their commands and variables are mocked."""

import os
import sys
from pathlib import Path

import pytest

import parspm
from parspm.engine import doctor, machine
from parspm.engine.backends.choosing import choose_backend
from parspm.engine.launchers import LAUNCHER_VARIABLES, Launch, launched


@pytest.fixture
def mock(tmp_path, monkeypatch):
    """Makes commands that note their arguments in `calls`. Those of SLURM do nothing else unless told."""
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")

    def make(name, body=""):
        (tmp_path / "bin" / name).write_text(f'#!/bin/sh\necho "{name} $* [$SLURM_CLUSTERS]" >>calls\n{body}\n')
        (tmp_path / "bin" / name).chmod(0o755)

    for name in ("squeue", "scancel", "scontrol"):
        make(name)
    make("sbatch", "echo 7")
    return make


def calls(name):
    return [line for line in Path("calls").read_text().splitlines() if line.startswith(name)]


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_NTASKS": 4, "SLURM_PROCID": 0}, Launch()),
        ({"SLURM_STEP_NUM_TASKS": 1, "SLURM_PROCID": 0, "PMIX_RANK": 0}, Launch()),
        ({"PMI_SIZE": 8, "PMI_RANK": 5, "SLURM_STEP_NUM_TASKS": 2, "SLURM_PROCID": 1}, Launch(5, 8)),
        ({"PMI_ID": 0, "MPI_LOCALNRANKS": 4, "SLURM_STEP_NUM_TASKS": 1}, Launch(0, 4, is_exact=False)),
        ({"PALS_RANKID": 5, "PALS_LOCAL_SIZE": 2}, Launch(5, 6, is_exact=False)),
        ({"PMIX_RANK": 0}, Launch(0, 1, is_exact=False)),
        ({"PMI_SIZE": "many", "PMI_RANK": ""}, Launch()),
    ],
)
def test_what_each_launcher_says(variables, expected, monkeypatch):
    for name in LAUNCHER_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert launched() == expected


def test_on_a_cray_the_advice_names_its_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    monkeypatch.setenv("CRAYPE_VERSION", "2.7")
    monkeypatch.setenv("PALS_RANKID", "0")
    assert choose_backend("auto", 1).size == 1, "a process that may be alone needs no MPI"
    monkeypatch.setenv("PALS_LOCAL_SIZE", "2")
    with pytest.raises(parspm.InputError, match=r"at least 2 MPI process.*cray-mpich-abi"):
        choose_backend("auto", 1)
    monkeypatch.setattr(doctor, "_attempt", lambda *_: (False, "no library"))
    assert any("cray-mpich-abi" in finding.remedy for finding in doctor.examine())


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000"}, 2),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "400000", "cpu/a/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu:/docker/unseen", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ("3:cpu:/\n0::/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_quotas_limit_the_workers(membership, files, cores, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_MEMBERSHIPS", Path("membership"))
    monkeypatch.setattr(machine, "_CGROUPS", Path())
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    assert machine.allowed_cores() == cores


def test_an_mpirun_that_is_a_script_draws_a_warning(job, mock, monkeypatch):
    mock("mpirun")
    Path("site.toml").write_text('launcher = "mpirun -n 2"')
    with pytest.warns(UserWarning, match="Launch with mpiexec"):
        parspm.submit(job, site="site.toml", dry_run=True)
    mock("mpiexec", "echo size2 size2")
    monkeypatch.setattr(doctor, "_mpiexec", lambda: "bin/mpiexec")
    assert "Launch with mpiexec" in doctor._check_launcher().remedy


def test_doctor_says_what_other_programs_need_where_locks_fail(monkeypatch):
    def failing(*_):
        raise OSError(524, "Unknown error 524")

    assert doctor._check_locks().verdict == "ok"
    monkeypatch.setattr("fcntl.flock", failing)
    found = doctor._check_locks()
    assert (found.verdict, "524" in found.detail, "HDF5_USE_FILE_LOCKING" in found.remedy) == ("absent", True, True)


def test_an_array_keeps_to_the_lower_of_slurms_two_limits(job, mock):
    mock("scontrol", "echo 'MaxArraySize   = 1001'; echo 'SchedulerParameters = bf_continue,max_array_tasks=2'")
    with pytest.warns(UserWarning, match="allows 2 elements in an array, not 3. Each will solve up to 2 tasks"):
        array, _ = parspm.submit(job, mode="array", tasks=3, throttle=1).scripts
    assert "--array=0-1%1\n" in array
    assert array.endswith('--part "$SLURM_ARRAY_TASK_ID/2"\n')
    mock("scontrol", "echo 'MaxArraySize = 0'")
    with pytest.raises(parspm.InputError, match="allows no job arrays"):
        parspm.submit(job, mode="array")


def test_an_array_whose_gather_is_over_the_limit_on_jobs_is_withdrawn(job, mock):
    mock("sbatch", 'case "$*" in *afterany*) echo QOSMaxSubmitJobPerUserLimit >&2; exit 1; esac; echo 7')
    mock("squeue", "echo '7|7_[0-2]|PENDING|0:00|None'")
    with pytest.raises(parspm.InputError, match="each element of an array counts"):
        parspm.submit(job, mode="array")
    assert calls("scancel") == ["scancel 7 []"]


@pytest.mark.parametrize(("answer", "option"), [("7;far", "--clusters=far "), ("7", "")])
def test_a_job_is_followed_on_the_cluster_that_took_it(job, mock, monkeypatch, answer, option):
    """The same id on any other is another job."""
    mock("sbatch", f"echo 'Welcome to the cluster'; echo '{answer}'")
    assert parspm.submit(job).ids == ["7"]
    monkeypatch.setenv("SLURM_CLUSTERS", "other")
    mock("squeue", "echo 'CLUSTER: far'; echo '7|7|RUNNING|0:01|None'; echo '8|8|RUNNING|0:01|None'")
    assert parspm.cancel("job.h5") == ["7"]
    assert calls("squeue")[-1].startswith(f"squeue {option}--noheader")
    assert calls("scancel") == [f"scancel {option}7 []"]
