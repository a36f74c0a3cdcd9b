"""Let the attempts of a search fail one by one, and keep their reasons in case none succeeds."""

import contextlib
from collections.abc import Callable, Iterator

from parspm.numerics.failure import Unsolved
from parspm.numerics.linear_solvers import SINGULAR


class Attempts:
    """Collects why attempts came to nothing. `poll` is called before each, and may stop the task."""

    def __init__(self, poll: Callable[[], None]) -> None:
        self._poll = poll
        self._failures: list[str] = []

    @contextlib.contextmanager
    def trying(self) -> Iterator[None]:
        """Run a block, and note the reason if it raises Unsolved."""
        self._poll()
        try:
            yield
        except Unsolved as failure:
            self._failures.append(str(failure))

    def main_reason(self) -> str:
        """Return the most common reason, or "". A singular matrix comes last, since any bad guess can lead to one."""
        return max(self._failures, key=lambda reason: (reason != SINGULAR, self._failures.count(reason)), default="")
