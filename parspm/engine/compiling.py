"""Compile a job's model while the user is told of it, and can stop it."""

from typing import Any

from numba.core import event

from parspm.engine.progress import Progress
from parspm.engine.signals import SIGNALS
from parspm.job.tasks import Tasks


class _Announcement(event.Listener):
    """Tells the user when numba starts its first compiler pass. Loading from the cache runs none."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._has_announced = progress, False

    def on_start(self, _: Any) -> None:
        if not self._has_announced:
            self._has_announced = True
            self._progress.say_on_terminal("compiling the model, which later runs will reuse (Ctrl-C stops)")

    def on_end(self, _: Any) -> None:
        """Do nothing; numba requires this method."""


def compile_tasks(tasks: Tasks, progress: Progress) -> None:
    """Compile the model and its kernels. A signal raises Stopped, and what is compiled by then stays in the cache.

    A few small kernels, such as those that find peaks, are compiled later by the first task that needs them.
    """
    with SIGNALS.interruptible(), event.install_listener("numba:run_pass", _Announcement(progress)):
        tasks.compile()
