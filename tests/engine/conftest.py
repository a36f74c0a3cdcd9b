from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture
def hold(tmp_path):
    """Workers started with `env` wait at their first checkpoint, until a signal or `release()`."""
    flag = tmp_path / "hold"
    flag.touch()
    env = {"PYTHONPATH": str(Path(__file__).with_name("holding")), "HOLD_WHILE_EXISTS": str(flag)}
    yield SimpleNamespace(env=env, release=flag.unlink)
    flag.unlink(missing_ok=True)
