"""Run Python's signal handlers only between numba's passes.

LLVM calls back into Python. If a handler raises there, as that of Ctrl-C does, the exception is lost and the
compiled code is left half made.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

from numba.core import event

# These are the signals whose handlers usually raise.
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGALRM)
# The handler and the number of each signal that has come and waits.
_waiting: list[tuple[Any, int]] = []


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def deliver() -> None:
    """Run the handlers of the signals that wait. If one raises, the others still run, so that none is left waiting."""
    if _waiting and _is_main_thread():
        handler, number = _waiting.pop(0)
        try:
            handler(number, None)
        finally:
            deliver()


class _Postponed:
    """A signal handler that only notes the signal for the true one."""

    def __init__(self, handler: Any) -> None:
        self._handler = handler

    def __call__(self, number: int, _: FrameType | None) -> None:
        _waiting.append((self._handler, number))


class _DeliverBeforeEachPass(event.Listener):
    def on_start(self, _: Any) -> None:
        deliver()

    def on_end(self, _: Any) -> None:
        """Do nothing."""


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Inside, a signal waits for numba's next pass, for a call of `deliver`, or for the end of the block."""
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    handlers = {n: handler for n, handler in handlers.items() if callable(handler) and type(handler) is not _Postponed}
    if not (handlers and _is_main_thread()):
        yield
        return
    try:
        for number, handler in handlers.items():
            signal.signal(number, _Postponed(handler))
        with event.install_listener("numba:run_pass", _DeliverBeforeEachPass()):
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        deliver()
