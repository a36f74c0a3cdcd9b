"""Against a real slurmctld, and the slurmd of each of two nodes."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
from pathlib import Path

import pytest
from kill_and_resume import datasets, family
from support import (
    ENDLESS,
    JOB,
    OFTEN,
    ROOT,
    SLOW,
    assert_ncdump_reads,
    checkpoints,
    cli,
    cli_here,
    command,
    copy_kernels,
    execute,
    finished,
    started,
    wait_until,
)

import parspm
import parspm.cli

NODES = ("node1", "node2")
SRUN = 'launcher = "srun --kill-on-bad-exit --mpi=pmix"\n'
AWKWARD = "a b 'c' \"d\" $(touch pwned) `touch pwned` 100%j #x;*"


class Cluster:
    """Runs commands in the namespaces and the environment of a process beside the cluster."""

    def __init__(self, pid):
        self.prefix = ["nsenter", f"--target={pid}", "--net", "--uts", "--mount"]
        self.env = dict(entry.split("=", 1) for entry in Path(f"/proc/{pid}/environ").read_text().split("\0") if entry)
        self.home = Path(self.env["CLUSTER"])

    def __call__(self, *words, code=0, env=None):
        inside = [*self.prefix, "env", f"--chdir={Path.cwd()}"]
        return execute([*inside, *map(str, words)], code, env=self.env | (env or {}))

    def parspm(self, *words, **options):
        return self(*command(*words), **options)

    def drain(self):
        wait_until(lambda: not self("squeue", "--noheader").stdout, pause=0.1)  # each look starts three processes

    def warn(self, job):
        """What SLURM does shortly before the time limit."""
        self("scancel", "--batch", "--signal=USR1", job)

    def show(self, job):
        return dict(re.findall(r"(\S+?)=(\S*)", self("scontrol", "show", "job", job).stdout))

    def crash(self, node):
        """As after a power cut: the node falls silent, SLURM gives it up, and it boots again with no process left."""
        _, *processes = family(int((self.home / f"{node}.pid").read_text()))
        for pid in processes:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGSTOP)
        self("scontrol", "update", f"nodename={node}", "state=down", "reason=silent")  # SLURM would take minutes
        os.kill(processes[0], signal.SIGKILL)


@pytest.fixture(scope="module")
def daemons(tmp_path_factory):
    job = tmp_path_factory.mktemp("warm") / "job.toml"
    job.write_text(JOB)
    parspm.run(job, workers=1)
    words = [ROOT / "slurm" / "local-cluster.sh", "sh", "-c", "echo $$; cat"]
    with started(words, stdin=subprocess.PIPE, stderr=None) as process:
        cluster = Cluster(int(process.stdout.readline()))
        for node in NODES:
            copy_kernels(cluster.home / node / "cache")
        yield cluster
        process.stdin.close()
        process.wait(60)


@pytest.fixture
def cluster(daemons, tmp_path):
    """Each test leaves an empty queue, and the logs that would explain its failure."""
    yield daemons
    for path in [*daemons.home.glob("slurm*.log"), *daemons.home.glob("node?/*.log"), *tmp_path.rglob("*.log")]:
        print(path.name, *path.read_text().splitlines()[-20:], sep="\n  ")
    daemons("scancel", "--user=root")
    daemons.drain()


def assert_serial_bits(job, output, *words):
    cli_here("run", job, "-o", "serial.h5", *words)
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


def logs():
    return "".join(path.read_text() for path in Path("job.h5.slurm").glob("*.log"))


@pytest.mark.slurm
@pytest.mark.mpio
@pytest.mark.netcdf
@pytest.mark.parametrize("site", ["", SRUN], ids=["mpiexec", "srun"])
def test_two_nodes_give_the_serial_bits_on_every_core(cluster, job, hold, site):
    Path("site.toml").write_text(site)
    study = ("--set", "ladder.levels=2", "sweep.c=[0.1, 0.2]", "solver.dt=0.005")
    request = ("--nodes", 2, "--site", "site.toml", *study, "limits.checkpoint=1e-9")
    cluster.parspm("submit", job, *request, env=hold.env | {"SLURM_NTASKS": "2"})
    wait_until(lambda: len(checkpoints()) == 5)
    hold.release()
    cluster.drain()
    results = parspm.load("job.h5")
    assert results.about["writer"] == "mpio"
    assert set(results.ledger()["worker"]) == set(range(5)), "three ranks on one node, and two on the other"
    assert all(list((cluster.home / node / "cache").glob("*/parspm_model_*.ready")) for node in NODES)
    assert_serial_bits(job, "job.h5", *study)
    assert_ncdump_reads("job.h5")


@pytest.mark.slurm
def test_a_job_resumes_after_one_of_its_nodes_is_killed(cluster, job, hold):
    """The first node has the batch script and rank 0, whose claim on the output must run out."""
    parspm.cli.main(["run", str(job), "--workers", "1", "--part", "0/3", *SLOW])
    kept = set(parspm.load("job.h5").ledger()["started"]) - {0}
    request = ("--nodes", 2, "--tasks", 2, *SLOW, *OFTEN)
    number = cluster.parspm("submit", job, *request, env=hold.env | {"PARSPM_LEASE": "3"}).stdout.strip()
    wait_until(lambda: len(checkpoints()) == 2)
    cluster.crash("node1")
    wait_until(lambda: cluster.show(number)["JobState"] != "COMPLETING")
    hold.release()
    cluster.drain()
    assert cluster.show(number)["Restarts"] == "1"
    assert logs().count("solving 2 of 3 tasks on 2 MPI ranks") == 2
    assert kept < set(parspm.load("job.h5").ledger()["started"])
    assert_serial_bits(job, "job.h5", *SLOW)
    assert not Path("job.h5.journal").exists()


@pytest.mark.slurm
def test_an_array_over_both_nodes_keeps_to_the_sites_limit(cluster, job):
    study = ("--set", "ladder.levels=3", "sweep.c=[0.1, 0.2]")
    Path("site.toml").write_text('setup = ["hostname"]')
    # Each element takes a whole node. They are submitted from within a job step, whose variables are not theirs.
    request = ("--site", "site.toml", "--throttle", 2, "--option=--exclusive")
    submit = shlex.join(command("submit", job, *request, *study, "slurm={mode='array', tasks=9}"))
    done = cluster("srun", "--ntasks=2", "--mpi=pmi2", "sh", "-c", f'[ "$SLURM_PROCID" = 0 ] || {submit}')
    assert "allows 4 elements in an array, not 9" in done.stderr
    array, gather = done.stdout.split()
    assert cluster.show(array)["ArrayTaskThrottle"] == "2"
    cluster.drain()
    hosts = [path.read_text().split()[0] for path in Path("job.h5.slurm").glob(f"{array}_*.log")]
    assert (len(hosts), set(hosts)) == (4, set(NODES))
    assert Path(f"job.h5.slurm/{gather}.log").read_text().split()[1] == "wrote", "the array left nothing to solve"
    assert_serial_bits(job, "job.h5", *study)


@pytest.mark.slurm
@pytest.mark.parametrize("form", ["srun", "array"])
def test_a_signalled_job_requeues_itself(cluster, job, hold, form):
    Path("site.toml").write_text({"srun": f"{SRUN}nodes = 2", "array": "mode = 'array'"}[form])
    words = ("submit", job, "--site", "site.toml", "--tasks", 2, *SLOW, *OFTEN)
    first = cluster.parspm(*words, env=hold.env | {"SLURM_RESTART_COUNT": "3"}).stdout.split()[0]
    # The last element has the whole array's id, and the others one of their own.
    targets = [f"{first}_0", f"{first}_1"] if form == "array" else [first]
    wait_until(lambda: len(checkpoints()) == 2)
    for target in targets:
        assert cluster.show(target)["Restarts"] == "0"
        cluster.warn(target)
        wait_until(lambda: cluster.show(target)["Restarts"] == "1")  # noqa: B023
    hold.release()
    # No StartTime=now: SLURM kills a job that starts again within the second in which it was requeued.
    cluster.drain()
    assert logs().count("(1 of 3)") == logs().count("requeueing job") == len(targets)
    assert "not requeued" not in logs()
    assert_serial_bits(job, "job.h5", *SLOW)


@pytest.mark.slurm
def test_requeueing_is_bounded(cluster, job):
    """It also shows that the warning gets through mpiexec."""
    number = cluster.parspm("submit", job, "--nodes", 2, "--tasks", 2, "--requeue", 0, *ENDLESS, *OFTEN).stdout.strip()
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
    # The array is not this job's: it was submitted from one of that array's elements.
    env = hold.env | {"PATH": str(tmp_path), "SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "3", "SLURM_ARRAY_TASK_ID": "0"}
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
def test_the_shells_variables_do_not_outrank_what_was_asked(cluster, job):
    shell = {
        **{"SBATCH_ACCOUNT": "theirs", "SBATCH_TIMELIMIT": "5", "SBATCH_JOB_NAME": "theirs", "SBATCH_NO_REQUEUE": ""},
        **{"SBATCH_OUTPUT": "theirs.log", "SBATCH_ARRAY_INX": "0-1", "SBATCH_WAIT": "", "SBATCH_PARTITION": "hidden"},
        **{"SQUEUE_STATES": "RUNNING", "SQUEUE_PARTITION": "debug", "SQUEUE_NAMES": "other", "USER": "nobody"},
        **{"SCANCEL_STATE": "RUNNING", "SCANCEL_NAME": "other", "SCANCEL_INTERACTIVE": "true"},
    }
    submit = ("submit", job, "--account", "mine", "--time", 30, "--option=--hold")
    number = cluster.parspm(*submit, env=shell).stdout.strip()
    shown = cluster.show(number)
    assert [shown[key] for key in ("Account", "TimeLimit", "JobName", "Requeue")] == ["mine", "00:30:00", "job", "1"]
    assert shown["StdOut"].endswith(f"job.h5.slurm/{number}.log")
    assert "ArrayJobId" not in shown
    assert shown["Partition"] == "hidden", "what was not asked for keeps the shell's default"
    assert f"job {number}: PENDING" in cluster.parspm("status", "job.h5", env=shell).stdout
    assert cluster.parspm("cancel", "job.h5", env=shell).stdout == f"cancelled {number}\n"
    assert cluster.show(number)["JobState"] == "CANCELLED"
    again = cluster.parspm(*submit, env=shell | {"SQUEUE_STATES": "all"}).stdout
    assert int(again) > int(number)


@pytest.mark.slurm
def test_a_refused_request_changes_nothing(cluster, job, tmp_path):
    assert "nvalid partition" in cluster.parspm("submit", job, "--partition", "nowhere", code=2).stderr
    assert list(tmp_path.iterdir()) == [job]


@pytest.mark.slurm
def test_the_scripts_that_users_adapt(cluster, job):
    def sbatch(name, output, *options):
        words = ("sbatch", "--parsable", *options, ROOT / "slurm" / name, job, output)
        return cluster(*words, env={"SLURM_STEP_NUM_TASKS": "4"}).stdout.strip()  # as from within srun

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
        ({"throttle": 2}, "needs mode = 'array'"),
        ({"time": "soon"}, "HH:MM:SS"),
        ({"time": "1"}, "no time to work"),
    ],
)
def test_what_slurm_cannot_take_as_text_is_refused(job, options, cause):
    with pytest.raises(parspm.InputError, match=cause):
        parspm.submit(job, dry_run=True, **options)
