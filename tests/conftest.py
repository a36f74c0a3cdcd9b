import os
import shutil
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import h5py
import hypothesis
import pytest

os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ |= dict.fromkeys(["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"], "1")
os.environ |= {"OMPI_MCA_rmaps_base_oversubscribe": "1", "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
os.environ |= {"MPLBACKEND": "agg", "XDG_CONFIG_HOME": "/nonexistent"}
# Both cores are busy with tests, so a second BLAS thread would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PARSPM_SITE", None)

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
hypothesis.settings.load_profile("seeded")

NEEDS = {
    "ranks": (lambda: shutil.which("mpiexec"), "no mpiexec"),
    "mpio": (lambda: h5py.get_config().mpi, "h5py is built without MPI"),
    "netcdf": (lambda: shutil.which("ncdump"), "no ncdump"),
    "slurm": (lambda: shutil.which("slurmctld") and os.geteuid() == 0, "needs SLURM's daemons, and root"),
}
# These folders start first, so that no process is left with a long file at the end.
LONGEST = ("engine", "accuracy", "equilibria", "release", "project", "studies", "solver")


def pytest_configure(config):
    # Parallel test processes, and all that they start, inherit this one cache.
    if "PARSPM_CACHE" not in os.environ:
        folder = os.environ["PARSPM_CACHE"] = tempfile.mkdtemp(prefix="parspm-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_ignore_collect(collection_path, config):
    """engine/test_ranks.py starts these under mpiexec."""
    return (collection_path.name == "on_ranks" and not config.getoption("--with-mpi")) or None


def pytest_collection_modifyitems(items):
    def place(item):
        if item.path.name == "test_examples_in_netcdf.py":  # last, to find the most in `example_results`
            return len(LONGEST) + 1
        return LONGEST.index(item.path.parent.name) if item.path.parent.name in LONGEST else len(LONGEST)

    items.sort(key=place)


def pytest_runtest_setup(item):
    for marker, (present, reason) in NEEDS.items():
        if item.get_closest_marker(marker) and not present():
            pytest.skip(reason)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("PARSPM_REQUIRE_ALL") == "1":
        report.outcome, report.longrepr = "failed", f"skipped, though all tests are required: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session", autouse=True)
def example_results(tmp_path_factory, request):
    """A folder with each example's result, as some test has solved it, so that another need not solve it again."""
    from parspm.job.examples import example_paths
    from parspm.store.folder import RunFolder

    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if hasattr(request.config, "workerinput") else base) / "examples"
    folder.mkdir(exist_ok=True)
    names, publish = {path.read_text(): name for name, path in example_paths().items()}, RunFolder.publish

    def keep_and_publish(self, finished):
        if name := names.get(self.read().catalogue.about["job_text"]):
            Path(shutil.copy(finished, folder)).replace(folder / f"{name}.h5")
        publish(self, finished)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RunFolder, "publish", keep_and_publish)
        yield folder


@pytest.fixture
def job(tmp_path):
    """The path of `support.JOB`."""
    from support import JOB

    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


@pytest.fixture
def hold(tmp_path):
    """Workers started with `env` wait at their first checkpoint, until a signal or `release()`."""
    flag = tmp_path / "hold"
    flag.touch()
    search = [str(Path(__file__).parent / "engine" / "holding"), *filter(None, [os.environ.get("PYTHONPATH")])]
    env = {"PYTHONPATH": os.pathsep.join(search), "HOLD_WHILE_EXISTS": str(flag)}
    yield SimpleNamespace(env=env, release=flag.unlink)
    flag.unlink(missing_ok=True)
