import shutil
import subprocess
import sys

import pytest
from support import ROOT, cli, command, execute, marked_slow

import parspm
from parspm.store.writer import has_mpio

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("count", marked_slow([2, 5], 5))
def test_on_ranks(count):
    """In one launch, since starting takes the ranks longer than the tests do."""
    selection = [] if has_mpio() else ["-m", "not mpio"]
    # Without `-m mpi4py`, a failure on one rank would hang the others.
    words = ["-m", "mpi4py", "-m", "pytest", "--with-mpi", "-x", "-q", "-p", "no:cacheprovider", *selection]
    out = execute(["mpiexec", "-n", str(count), sys.executable, *words, ROOT / "tests" / "on_ranks"]).stdout
    assert out.count(" passed") == count
    assert "skipped" not in out


def test_dispatch_over_tcp_while_rank_0_is_busy(job):
    if not shutil.which("ip") or subprocess.run(["unshare", "-rn", "true"], check=False).returncode:
        pytest.skip("cannot make a network namespace with only loopback")
    open_mpi = {
        "OMPI_MCA_pml": "ob1",
        "OMPI_MCA_btl": "tcp,self",
        "OMPI_MCA_btl_tcp_if_include": "lo",
        "OMPI_MCA_oob_tcp_if_include": "lo",
    }
    mpich = {"MPIR_CVAR_NOLOCAL": "1", "MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
    study = f"ensemble.parameters={{b={[2 + k / 100 for k in range(41)]}, solver.dt={[1e-4] + [0.1] * 40}}}"
    isolated = [
        "unshare",
        "-rn",
        "sh",
        "-c",
        'ip link set lo up && ip address add 127.0.0.2/8 dev lo && exec "$@"',
        "sh",
    ]
    execute([*isolated, *command("run", job, "--set", "sweep={}", study, ranks=2)], env=open_mpi | mpich)
    ledger = parspm.load("job.h5").ledger()
    assert ledger["worker"].tolist() == [0] + [1] * 40, "rank 0 held the long task while it served all the others"


def as_singleton(variables, *words, code):
    # MPI starts first: some libraries abort on another's variables.
    text = f"from mpi4py import MPI; import os, parspm.cli; os.environ.update({variables}); exit(parspm.cli.main())"
    return execute([sys.executable, "-c", text, *words], code=code)


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({"PMI_SIZE": "4", "PMI_RANK": "0"}, "4"),
        ({"SLURM_STEP_NUM_TASKS": "4"}, "4"),
        ({"PMI_ID": "0", "MPI_LOCALNRANKS": "4"}, "at least 4"),
        ({"PALS_RANKID": "3", "PALS_LOCAL_SIZE": "1"}, "at least 4"),
    ],
)
def test_lone_processes_from_a_foreign_launcher_are_refused(job, variables, count, tmp_path):
    assert f"started {count} processes, but MPI sees 1" in as_singleton(variables, "run", job, code=2).stderr
    assert list(tmp_path.iterdir()) == [job]


def test_ranks_find_one_another_where_the_launcher_tells_no_size(job):
    # The variables change only for parspm, since the library needs its own to start.
    text = """if True:
        import os, types, parspm.cli, parspm.engine.launchers as launchers
        launchers.os = types.SimpleNamespace(environ={"PALS_RANKID": str(launchers.launched().rank)})
        exit(parspm.cli.main())
    """
    assert "on 2 MPI ranks" in execute(["mpiexec", "-n", "2", sys.executable, "-c", text, "run", job]).stderr


def test_a_batch_scripts_variables_are_not_a_launcher(job):
    assert "MPI" not in cli("run", job, env={"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}).stderr


def test_doctor_finds_the_launcher():
    assert "starts 2 ranks that see each other" in cli("doctor").stdout
