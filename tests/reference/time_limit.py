"""The generators give up on a case that takes too long."""

import contextlib
import signal
from collections.abc import Iterator

_SIGNALS = {signal.ITIMER_REAL: signal.SIGALRM, signal.ITIMER_PROF: signal.SIGPROF}


class OutOfTime(BaseException):
    """Not an Exception, so that the solver does not take it for the failure of one level."""


@contextlib.contextmanager
def time_limit(seconds: float, timer: int = signal.ITIMER_REAL) -> Iterator[None]:
    """Limit the time on the clock or, with ITIMER_PROF, that of the processor.

    The alarm is heard when compiled code next returns. It repeats, in case it is swallowed.
    """

    def ring(*_):
        raise OutOfTime(f"over {seconds:g} s")

    previous = signal.signal(_SIGNALS[timer], ring)
    signal.setitimer(timer, seconds, 1)
    try:
        yield
    finally:
        signal.setitimer(timer, 0)
        signal.signal(_SIGNALS[timer], previous)
