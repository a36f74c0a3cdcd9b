"""Classes of age or size, such as `1-4`, `110+`, `<1` and `[5,10)`."""

import decimal
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from parspm.errors import InputError
from parspm.inputs.cells import Cell, is_number, number

_END = r"[-+]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?"
_POINTED = r"[-+]?(?:[0-9.]+(?:e[-+]?[0-9]+)?|inf)"
_YEARS = r"(?: ?(?:years?|yrs?))?"
_FORMS = {
    kind: re.compile(pattern, re.IGNORECASE)
    for kind, pattern in {
        "range": rf"(?P<low>{_END}) ?(?:[-‐–—]|to) ?(?P<high>{_END}){_YEARS}",
        "exact": rf"[\[(] ?(?P<low>{_POINTED}) ?[,;] ?(?P<high>{_POINTED}) ?[\])\[]",
        "up to": rf"(?P<low>{_END}) ?(?:[-‐–—]|to) ?(?:<|under) ?(?P<high>{_END}){_YEARS}",
        "plus": rf"(?P<low>{_END}){_YEARS} ?(?:\+|(?:and|or) (?:over|older|more|above)){_YEARS}",
        "over": rf"(?:>=?|≥) ?(?P<low>{_END}){_YEARS}",
        "under": rf"(?:<|under) ?(?P<high>{_END}){_YEARS}",
    }.items()
}


@dataclass(frozen=True)
class Class:
    """`high` is as written. Where `digit` is not 0, the class may or may not take in that much more: `1-4` may mean
    completed years, and end at 5.
    """

    line: int
    text: str
    low: float
    high: float
    digit: float
    #: As `<1` is. Its `low` is then 0.
    is_open_below: bool


def _matched(cell: str) -> tuple[str, dict[str, str]] | None:
    for kind, pattern in _FORMS.items():
        if found := pattern.fullmatch(cell):
            return kind, found.groupdict()
    return None


def ends_as_written(cell: str) -> list[str]:
    """The numbers in a class; none if the cell is no class."""
    _, ends = _matched(cell) or ("", {})
    return list(ends.values())


def looks_like_class(cell: str) -> bool:
    """Not a month such as 2001-02, whose ends fall."""
    return not is_number(cell) and any(read_class((0, cell), mark) for mark in ".,")


def read_class(cell: Cell, mark: str) -> Class | None:
    """A plain number is a class of its own, as the `0` before `1-4` is."""
    line, text = cell
    kind, ends = ("range", {"low": text, "high": text}) if is_number(text) else _matched(text) or ("", {})
    if not kind:
        return None
    low, high = 0.0, math.inf
    if "low" in ends:
        low = number(ends["low"], "." if kind == "exact" else mark)
    if "high" in ends and ends["high"].lower().lstrip("+") != "inf":
        high = number(ends["high"], "." if kind == "exact" else mark)
    if not (math.isfinite(low) and (low <= high if kind == "range" else low < high)):
        return None
    decimals = re.search(rf"[{mark}]([0-9]+)$", ends.get("high", ""))
    digit = 10.0 ** -len(decimals[1]) if decimals else 1.0
    return Class(line, text, low, high, digit if kind == "range" else 0.0, kind == "under")


def in_order(classes: Sequence[Class]) -> list[Class]:
    """Each class once. Classes that overlap hold subtotals, or are no classes."""
    ordered = sorted({(one.low, one.high): one for one in classes}.values(), key=lambda one: (one.low, one.high))
    for first, second in itertools.pairwise(ordered):
        if first.high > second.low:
            raise InputError(
                f"lines {first.line} and {second.line}: the classes {first.text!r} and {second.text!r} overlap. "
                "Remove one, or choose with rows = { COLUMN = value }."
            )
    return ordered


def upper_edges(classes: Sequence[Class], stated: str | None) -> list[float]:
    """Where each class ends. Unless that is `stated`, the way in which neighbours meet shows it."""
    ordered = in_order(classes)
    rule = stated or _rule_shown(ordered)
    following = [*(one.low for one in ordered[1:]), math.inf]
    edges = {}
    for one, limit in zip(ordered, following, strict=True):
        edge = min(_included(one), limit) if rule == "inclusive" else one.high
        if edge == one.low:
            raise InputError(f"line {one.line}: {one.text!r} has no width, but stands among classes. Give it two ends.")
        edges[one.low, one.high] = edge
    return [edges[one.low, one.high] for one in classes]


def _included(one: Class) -> float:
    """Summed as decimals, so that 19.9 and 0.1 meet 20 exactly."""
    return float(decimal.Decimal(repr(one.high)) + decimal.Decimal(f"{one.digit:.0e}"))


def _rule_shown(ordered: Sequence[Class]) -> str:
    shown = set()
    for first, second in itertools.pairwise(ordered):
        if first.digit and first.high == second.low:
            shown.add("exclusive")
        elif first.digit and _included(first) == second.low:
            shown.add("inclusive")
    doubtful = [one for one in ordered if one.digit]
    if len(shown) == 1 or not doubtful:
        return shown.pop() if shown else "exclusive"
    one = max(doubtful, key=lambda one: one.high > one.low)
    raise InputError(
        f"line {one.line}: the class {one.text!r} could end at {one.high:g} or at {_included(one):g}, and the other "
        f'classes do not settle it. Add classes = "exclusive" for {one.high:g}, or "inclusive" for {_included(one):g}.'
    )
