"""Against a real slurmctld and slurmd."""

import shlex
import signal
import subprocess
from pathlib import Path

import pytest
from kill_and_resume import datasets
from support import ENDLESS, OFTEN, ROOT, SLOW, checkpoints, cli, command, execute, finished, started, wait_until

import parspm

AWKWARD = "a b 'c' \"d\" $(touch pwned) `touch pwned` 100%j #x;*"


class Cluster:
    """Runs commands in the network namespace and the environment of a process beside the cluster."""

    def __init__(self, pid):
        self.prefix = ["nsenter", f"--net=/proc/{pid}/ns/net"]
        self.env = dict(entry.split("=", 1) for entry in Path(f"/proc/{pid}/environ").read_text().split("\0") if entry)

    def __call__(self, *words, code=0, env=None):
        return execute([*self.prefix, *map(str, words)], code, env=self.env | (env or {}))

    def parspm(self, *words, **options):
        return self(*command(*words), **options)

    def drain(self):
        wait_until(lambda: not self("squeue", "--noheader").stdout)

    def warn(self, job):
        """What SLURM does shortly before the time limit."""
        self("scancel", "--batch", "--signal=USR1", job)


@pytest.fixture(scope="module")
def daemons():
    words = [ROOT / "slurm" / "local-cluster.sh", "sh", "-c", "echo $$; cat"]
    with started(words, stdin=subprocess.PIPE, stderr=None) as process:
        yield Cluster(int(process.stdout.readline()))
        process.stdin.close()
        process.wait(60)


@pytest.fixture
def cluster(daemons, tmp_path):
    """Each test leaves an empty queue, and the logs that would explain its failure."""
    yield daemons
    for path in [*Path(daemons.env["SLURM_CONF"]).parent.glob("slurm*.log"), *tmp_path.rglob("*.log")]:
        print(path.name, *path.read_text().splitlines()[-20:], sep="\n  ")
    daemons("scancel", "--user=root")
    daemons.drain()


def assert_serial_bits(job, output, *words):
    cli("run", job, "-o", "serial.h5", *words)
    assert datasets(output) == datasets("serial.h5")


@pytest.mark.slurm
@pytest.mark.mpio
def test_an_mpi_job_with_awkward_names_and_a_site_file(cluster, job, tmp_path):
    Path("site.toml").write_text(
        'setup = ["echo \\"$SLURM_JOB_NAME\\" > name", "touch from-site"]\npartition = "debug"'
    )
    output = tmp_path / AWKWARD / f"{AWKWARD}.h5"
    output.parent.mkdir()
    text = job.read_text()
    cluster.parspm(
        "submit",
        job,
        "-o",
        output,
        "--tasks",
        3,
        "--time",
        10,
        "--name",
        AWKWARD,
        "--site",
        "site.toml",
        "--option=--comment=a b",
    )
    job.write_text("edited while queued")
    cluster.drain()
    job.write_text(text)
    assert parspm.load(output).about["writer"] == "mpio"
    assert_serial_bits(job, output)
    assert Path("name").read_text() == AWKWARD + "\n"
    (log,) = Path(f"{output}.slurm").glob("*.log")
    assert "3 MPI ranks" in log.read_text()
    assert not list(tmp_path.rglob("pwned"))
    assert "nothing to submit" in cluster.parspm("submit", job, "-o", output).stderr


@pytest.mark.slurm
def test_an_array_and_its_gather(cluster, job):
    study = ("--set", "ladder.levels=3", "sweep.c=[0.1, 0.2]")
    array, gather = cluster.parspm("submit", job, *study, "slurm={mode='array', tasks=3}").stdout.split()
    cluster.drain()
    assert len(list(Path("job.h5.slurm").glob(f"{array}_*.log"))) == 3
    assert Path(f"job.h5.slurm/{gather}.log").read_text().startswith("wrote"), "the array left nothing to solve"
    assert_serial_bits(job, "job.h5", *study)


@pytest.mark.slurm
@pytest.mark.parametrize("mode", ["mpi", "array"], ids=["one job", "an array"])  # pytest-mpi would skip the id "mpi"
def test_a_signalled_job_requeues_itself(cluster, job, hold, mode):
    first = cluster.parspm("submit", job, "--mode", mode, "--tasks", 2, *SLOW, *OFTEN, env=hold.env).stdout.split()[0]
    target = f"{first}_1" if mode == "array" else first
    wait_until(lambda: len(checkpoints()) == 2)
    cluster.warn(target)
    wait_until(lambda: "Restarts=1" in cluster("scontrol", "show", "job", target).stdout)
    hold.release()
    # No StartTime=now: SLURM kills a job that starts again within the second in which it was requeued.
    cluster.drain()
    logs = "".join(path.read_text() for path in Path("job.h5.slurm").glob("*.log"))
    assert logs.count(f"requeueing job {target} (1 of 3)") == logs.count("requeueing job") == 1
    assert "not requeued" not in logs
    assert_serial_bits(job, "job.h5", *SLOW)


@pytest.mark.slurm
def test_requeueing_is_bounded(cluster, job):
    number = cluster.parspm("submit", job, "--tasks", 2, "--requeue", 0, *ENDLESS, *OFTEN).stdout.strip()
    wait_until(checkpoints)
    cluster.warn(number)
    cluster.drain()
    assert "the limit of 0 is reached" in Path(f"job.h5.slurm/{number}.log").read_text()


@pytest.mark.parametrize(
    ("scontrol", "refused"), [("kill -TERM $PPID $$", False), ("echo not permitted >&2; exit 1", True)]
)
def test_the_log_says_truly_whether_a_job_was_requeued(job, hold, tmp_path, scontrol, refused):
    """A requeue sends SIGTERM to all of the job's processes, perhaps before scontrol has returned."""
    Path("scontrol").write_text(f"#!/bin/sh\n{scontrol}\n")
    Path("scontrol").chmod(0o755)
    env = hold.env | {"PATH": str(tmp_path), "SLURM_JOB_ID": "7"}
    with started(command("run", job, "--workers", 1, "--requeue", 2, *SLOW, *OFTEN), env) as process:
        wait_until(checkpoints)
        process.send_signal(signal.SIGUSR1)
        done = finished(process)
    assert done.returncode == 75
    assert "requeueing job 7 (1 of 2)" in done.stderr
    assert ("not requeued: scontrol failed" in done.stderr) == refused


@pytest.mark.slurm
def test_status_and_cancel(cluster, job):
    cluster.parspm("submit", job, "--mode", "array", "--tasks", 2, *ENDLESS, *OFTEN)
    wait_until(checkpoints)
    shown = cluster.parspm("status", "job.h5").stdout
    assert all(word in shown for word in ("RUNNING", "Dependency", "3 pending"))
    assert "already queued" in cluster.parspm("submit", job, *ENDLESS, code=2).stderr
    cluster.parspm("cancel", "job.h5")
    cluster.drain()
    assert "submit again to resume" in cluster.parspm("status", "job.h5").stdout


@pytest.mark.slurm
def test_a_refused_request_changes_nothing(cluster, job, tmp_path):
    assert "nvalid partition" in cluster.parspm("submit", job, "--partition", "nowhere", code=2).stderr
    assert list(tmp_path.iterdir()) == [job]


@pytest.mark.slurm
def test_the_scripts_that_users_adapt(cluster, job):
    def sbatch(name, output, *options):
        return cluster("sbatch", "--parsable", *options, ROOT / "slurm" / name, job, output).stdout.strip()

    sbatch("mpi.sbatch", "mpi.h5")
    sbatch("gather.sbatch", "array.h5", f"--dependency=afterany:{sbatch('array.sbatch', 'array.h5')}")
    cluster.parspm("submit", job, "-o", "site.h5", "--nodes", 1, "--tasks", 2, "--site", ROOT / "slurm" / "site.toml")
    Path("printed.sbatch").write_text(
        cli("submit", job, "-o", "printed.h5", "--tasks", 2, "--dry-run", "--set", "model.initial='1'").stdout
    )
    cluster("sbatch", "printed.sbatch")
    cluster.drain()
    assert_serial_bits(job, "mpi.h5")
    assert datasets("array.h5") == datasets("site.h5") == datasets("printed.h5") == datasets("mpi.h5")
    assert "Traceback" not in "".join(path.read_text() for path in Path().glob("slurm-*.out"))


def test_a_dry_run_prints_the_script_and_writes_nothing(job, tmp_path):
    (script,) = parspm.submit(
        job, f"{AWKWARD}.h5", {"slurm.account": "job's"}, dry_run=True, nodes=2, tasks=8, time="2:00:00"
    ).scripts
    for line in ("--nodes=2", "--ntasks=8", "--time=2:00:00", '--account="job\'s"', "--signal=B:USR1@60", "--requeue"):
        assert f"#SBATCH {line}\n" in script
    assert str(tmp_path / f"{AWKWARD}.h5") in shlex.split(script.splitlines()[-1])
    assert list(tmp_path.iterdir()) == [job]


def test_printed_scripts_overwrite_or_are_refused(job):
    assert " --overwrite " in parspm.submit(job, dry_run=True, overwrite=True).scripts[0]
    with pytest.raises(parspm.InputError, match="cannot overwrite"):
        parspm.submit(job, dry_run=True, overwrite=True, mode="array")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"name": "a\n#SBATCH --uid=0"}, "newline"),
        ({"output": "a\nb/c.h5"}, "newline"),
        ({"output": "a\\b/c.h5"}, "backslash"),
        ({"options": ["--comment=a\nrm x"]}, "newline"),
        ({"options": ["--wrap=ls"]}, "sets itself"),
        ({"options": ["-p debug"]}, "--name=value"),
        ({"time": "soon"}, "HH:MM:SS"),
        ({"time": "1"}, "no time to work"),
    ],
)
def test_what_slurm_cannot_take_as_text_is_refused(job, options, cause):
    with pytest.raises(parspm.InputError, match=cause):
        parspm.submit(job, dry_run=True, **options)
