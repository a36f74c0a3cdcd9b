"""Compile a job's model while the user is told of it, and can stop it."""

import threading
from typing import Any

from numba.core import event

from parspm.engine.progress import Progress
from parspm.engine.signals import SIGNALS
from parspm.job.tasks import Tasks


class _SignalsBetweenPasses(event.Listener):
    """Let a signal end the work only between two of numba's passes, each of which takes the compiler's lock.

    LLVM calls back into Python, and an exception that is raised there is lost.
    """

    def on_start(self, _: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            SIGNALS.interrupt_if_due()
            SIGNALS.hold()

    def on_end(self, _: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            SIGNALS.release()


class _Announcement(event.Listener):
    """Speak at numba's first pass. Loading from the cache runs none."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._has_spoken = progress, False

    def on_start(self, _: Any) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            self._progress.say_on_terminal("compiling the model, which later runs will reuse (Ctrl-C stops)")

    def on_end(self, _: Any) -> None:
        """Do nothing."""


def compile_tasks(tasks: Tasks, progress: Progress) -> None:
    """Compile all that the tasks need. A signal raises Stopped, and what is compiled by then stays in the cache."""
    with (
        SIGNALS.interruptible(),
        event.install_listener("numba:compiler_lock", _SignalsBetweenPasses()),
        event.install_listener("numba:run_pass", _Announcement(progress)),
    ):
        tasks.compile()
