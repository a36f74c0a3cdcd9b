"""Turn SIGUSR1, SIGTERM and Ctrl-C into an orderly stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

from parspm.errors import Stopped

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class _Interruption(BaseException):
    """Breaks off interruptible work. It is no Exception, which numba's compiler would catch and report as its own."""


class _Listener:
    """Records a request to stop. Signals belong to the whole process, so `SIGNALS` is the only instance."""

    def __init__(self) -> None:
        #: Why the run must stop, or "".
        self.received = ""
        self._signal = ""
        self._is_listening = self._interruptible = False

    def _handle(self, number: int, _: FrameType | None) -> None:
        if not self.received:
            self._signal = signal.Signals(number).name
            self.received = f"stopped by {self._signal}"
        if self._interruptible:
            self._interruptible = False
            raise _Interruption

    def request_stop(self, reason: str) -> None:
        """Stop as after a signal. Any thread may call this."""
        if self._is_listening and not self.received:
            self.received = reason

    def check(self) -> None:
        if self.received:
            raise Stopped(self.received, self._signal)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Inside, a signal only sets `received`. Python allows that on the main thread alone."""
        if self._is_listening or threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = {number: signal.signal(number, self._handle) for number in _SIGNALS}
        self._is_listening = True
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)
            self._is_listening, self.received, self._signal = False, "", ""

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """Inside, a signal raises Stopped at once. For long work that has nothing to save."""
        try:
            self._interruptible = threading.current_thread() is threading.main_thread()
            self.check()
            yield
        except _Interruption:
            pass
        finally:
            self._interruptible = False
        self.check()


SIGNALS = _Listener()
