"""Show progress on standard error: a bar on a terminal, and an occasional line in a log."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

_SECONDS_BETWEEN_LINES = 30.0  # shows that a batch job lives, without filling its log


def _is_interactive() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: Any = None
        self._total = self._finished = 0
        self._last_line = 0.0

    def say(self, text: str) -> None:
        if self._shown:
            with contextlib.suppress(OSError):  # a log on a full disk must not end the run
                print(text, file=sys.stderr, flush=True)

    def say_on_terminal(self, text: str) -> None:
        """Say what matters only to somebody who is waiting."""
        if _is_interactive():
            self.say(text)

    @contextlib.contextmanager
    def counting(self, total: int) -> Iterator[None]:
        """Inside, `advance` counts tasks towards this total."""
        self._total, self._finished, self._last_line = total, 0, time.monotonic()
        if self._shown and _is_interactive():
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # its thread would rule out forking
            self._bar = tqdm(total=total, unit="task", leave=False, miniters=1, dynamic_ncols=True)
        with contextlib.nullcontext() if self._bar is None else self._bar:
            yield

    def advance(self, tasks: int) -> None:
        self._finished += tasks
        if self._bar is not None:
            self._bar.update(tasks)
        elif self._shown and time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            self.say(f"{self._finished:,} of {self._total:,} tasks finished")
