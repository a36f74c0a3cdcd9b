"""Define the errors that parspm raises on purpose. Each message says where, what, and what to do."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

_MOST_CHOICES_LISTED = 16  # a longer list would bury the message


class ParspmError(Exception):
    """All of parspm's errors derive from this. `exit_code` is what the command line returns."""

    exit_code = 1


class InputError(ParspmError, ValueError):
    """A job, file, argument or environment cannot be used."""

    exit_code = 2


class TaskError(ParspmError):
    """One task could not be solved. In a sweep it is recorded and the others go on."""


class LimitError(TaskError):
    """A task exceeded one of its limits."""


class SizeError(LimitError):
    """A task has too many particles for a limit on their number or memory."""


class Stopped(ParspmError):
    """The run ended early. Finished work is kept, and running again resumes it.

    `signal` names the signal that ended it, if one did.
    """

    exit_code = 75  # EX_TEMPFAIL of sysexits.h: a temporary failure, worth trying again

    def __init__(self, message: str, signal: str = "") -> None:
        super().__init__(message)
        self.signal = signal


@contextlib.contextmanager
def input_errors_in(place: object) -> Iterator[None]:
    """Put the name of a file or key in front of any InputError that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a sentence naming the choice nearest to `word`, or listing them when none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if near:
        return f" Did you mean {by_folded[near[0]]!r}?"
    if 0 < len(by_folded) <= _MOST_CHOICES_LISTED:
        return f" Choose from: {', '.join(by_folded.values())}."
    return ""


def excerpt(value: object, width: int = 60) -> str:
    """Return the value's `repr`, cut to `width` characters, to be quoted in a one-line message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."
