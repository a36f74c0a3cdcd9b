import os
import pty
import random
import signal

import pytest
from support import cli, command, copy_kernels, finished, started

import parspm

ANNOUNCEMENT = b"compiling the model"


@pytest.fixture
def terminal():
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "rb", buffering=0) as screen:
        yield screen, theirs
    os.close(theirs)


def read_until(screen, text):
    seen = b""
    while text not in seen:
        seen += screen.read(4096)
    return seen


def test_a_terminal_is_told_of_compiling_and_only_then(job, terminal):
    screen, stderr = terminal
    edit = f"model.mortality='c + {random.SystemRandom().random()}'"
    for is_new in (True, False):
        with started(command("run", job, "--overwrite", "--set", edit), stderr=stderr) as process:
            assert process.wait(240) == 0
        assert (ANNOUNCEMENT in read_until(screen, b"wrote ")) == is_new


@pytest.mark.parametrize("verb", ["run", "check"])
def test_ctrl_c_ends_compiling_and_leaves_a_sound_cache(job, terminal, tmp_path, verb):
    screen, stderr = terminal
    env = {"PARSPM_CACHE": str(tmp_path / "cache")}
    right = parspm.run(job, "right.h5").column("mass")
    copy_kernels(tmp_path / "cache")
    with started(command(verb, job), env, stderr=stderr) as process:
        read_until(screen, ANNOUNCEMENT)
        process.send_signal(signal.SIGINT)
        assert finished(process).returncode == 75
    assert b"Traceback" not in read_until(screen, b"stopped by SIGINT")
    modules = list(tmp_path.glob("cache/*/*/parspm_model_*.nbi"))
    cli("run", job, env=env)
    assert len(list(tmp_path.glob("cache/*/*/parspm_model_*.nbi"))) > len(modules), "compiling went on to its end"
    assert parspm.load("job.h5").column("mass").tolist() == right.tolist()


def test_a_solver_without_jit_is_refused_in_words(job):
    assert "Unset NUMBA_DISABLE_JIT" in cli("run", job, env={"NUMBA_DISABLE_JIT": "1"}, code=75).stderr
