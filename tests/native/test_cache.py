import contextlib
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, cli, command, execute, finished, started

import parspm

LOUD = {"NUMBA_DEBUG_CACHE": "1"}


def compiled(job, *words, env=None):
    """The functions that a new process had to compile."""
    out = cli("run", job, "--overwrite", "--workers", 1, *words, env=LOUD | (env or {})).stdout
    assert "[cache]" in out
    return [line for line in out.splitlines() if "data saved" in line]


def test_only_an_edited_formula_compiles(job):
    cli("run", job)
    assert compiled(job, env={"PYTHONHASHSEED": "1"}) == []
    assert (
        compiled(
            job, "--set", "parameters.c=0.3", "solver.dt=0.05", "model.initial='1 + x'", env={"PYTHONHASHSEED": "2"}
        )
        == []
    )
    edited = compiled(job, "--set", f"model.growth='{np.random.default_rng().random()}*(1 - x)'")
    assert edited
    assert all("parspm_model_" in line for line in edited), "the shared kernels were compiled again"
    assert not any(".sample_" in line for line in edited), "a routine without the formula was compiled again"


def test_an_edited_kernel_compiles(job):
    shutil.copytree(ROOT / "parspm", "parspm")  # `python -m` prefers this copy
    assert compiled(job)
    assert compiled(job) == []
    mass = parspm.load("job.h5").column("mass")
    kernel = Path("parspm/solver/kernels/particles.py")
    kernel.write_text(kernel.read_text().replace("m[count] = position, mass", "m[count] = position, 2 * mass"))
    assert compiled(job)
    assert (parspm.load("job.h5").column("mass") > 1.5 * mass).all()


def test_code_is_followed_through_imports_wherever_it_lives():
    Path("constants.py").write_text("FACTOR = 2\n")
    Path("callee.py").write_text(
        "from constants import FACTOR\nfrom parspm.native.jit import kernel\n"
        "@kernel\ndef scaled(x: int) -> int: return FACTOR * x\n"
    )
    Path("caller.py").write_text(
        "from callee import (\n    scaled,\n)\nfrom parspm.native.jit import kernel\n"
        "@kernel\ndef f(x: int) -> int: return scaled(x)\n"
    )
    words = [sys.executable, "-B", "-c", "import caller; print(caller.f(1))"]
    assert execute(words).stdout == "2\n"
    assert "data saved" not in execute(words, env=LOUD).stdout
    Path("constants.py").write_text("FACTOR = 3\n")
    assert execute(words).stdout == "3\n"


def test_eight_processes_on_a_cold_cache_compile_once(job, tmp_path):
    env = LOUD | {"PARSPM_CACHE": str(tmp_path / "cold")}
    with contextlib.ExitStack() as stack:
        runs = [stack.enter_context(started(command("run", job, "-o", f"{k}.h5"), env)) for k in range(8)]
        ends = [finished(run) for run in runs]
    assert [end.returncode for end in ends] == [0] * 8
    saved = [line for end in ends for line in end.stdout.splitlines() if "data saved" in line]
    assert len(saved) == len(set(saved))
    assert sum(".step_" in line for line in saved) == 1
    assert len({parspm.load(f"{k}.h5").column("mass").tobytes() for k in range(8)}) == 1


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_damaged_file_is_made_again(tmp_path, suffix):
    Path("first.py").write_text(
        "from parspm.native.jit import kernel\n@kernel\ndef doubled(x: int) -> int: return 2 * x\n"
    )
    words, env = [sys.executable, "-c", "import first; print(first.doubled(4))"], {"PARSPM_CACHE": str(tmp_path / "c")}
    assert execute(words, env=env).stdout == "8\n"
    (damaged,) = tmp_path.glob(f"c/*/*/first.doubled_*.{suffix}")
    damaged.write_bytes(damaged.read_bytes()[:-100])
    out = execute(words, env=env | LOUD).stdout
    assert (out.count("data saved"), out.splitlines()[-1]) == (1, "8")
    assert "data saved" not in execute(words, env=env | LOUD).stdout


def test_the_users_own_cached_functions_stay_beside_their_source():
    Path("own.py").write_text(
        "import numba, parspm\n"
        "assert parspm.flat(parspm.Measure([0], [1]), parspm.Measure([0.5], [1])) == 0.5\n"
        "@numba.njit('int64(int64)', cache=True)\ndef doubled(x): return 2 * x\n"
    )
    execute([sys.executable, "own.py"])
    assert len(list(Path("__pycache__").glob("own.doubled-*.nbi"))) == 1


def test_a_cache_that_others_can_write_is_not_used(tmp_path):
    env = {"PARSPM_CACHE": str(tmp_path / "cache")}
    assert "ok      cache" in finished_doctor(env)
    (folder,) = (tmp_path / "cache").iterdir()
    assert folder.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    assert "broken  cache" in finished_doctor(env)


def finished_doctor(env):
    with started(command("doctor"), env) as process:
        return finished(process).stdout


def test_the_cache_may_be_deleted_under_a_running_process(tmp_path):
    code = (
        "import shutil\n"
        "from parspm.discretisations.formulas import Formulas, compile_formulas\n"
        "from parspm.model.expression import constant\n"
        "import numpy as np\n"
        "for value in (1, 2):\n"
        "    print(compile_formulas([], [Formulas('f', [], [constant(value)])])['f'].once(np.empty(0)))\n"
        "    shutil.rmtree('cache')\n"
    )
    assert execute([sys.executable, "-c", code], env={"PARSPM_CACHE": "cache"}).stdout == "[1.]\n[2.]\n"
