"""Read classes of age or size, such as `1-4`, `110+`, `<1` and `[5,10)`."""

import decimal
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from parspm.errors import InputError
from parspm.inputs.cells import Cell, is_number, number

_END = r"[-+]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?"  # the number at one end of a class
_END_WITH_DECIMAL_POINT = r"[-+]?(?:[0-9.]+(?:e[-+]?[0-9]+)?|inf)"
_YEARS = r"(?: ?(?:years?|yrs?))?"
_FORMS = {
    kind: re.compile(pattern, re.IGNORECASE)
    for kind, pattern in {
        "range": rf"(?P<low>{_END}) ?(?:[-‐–—]|to) ?(?P<high>{_END}){_YEARS}",
        # An interval in brackets. A comma may separate its ends, so it cannot be the decimal mark.
        "exact": rf"[\[(] ?(?P<low>{_END_WITH_DECIMAL_POINT}) ?[,;] ?(?P<high>{_END_WITH_DECIMAL_POINT}) ?[\])\[]",
        "up to": rf"(?P<low>{_END}) ?(?:[-‐–—]|to) ?(?:<|under) ?(?P<high>{_END}){_YEARS}",
        "plus": rf"(?P<low>{_END}){_YEARS} ?(?:\+|(?:and|or) (?:over|older|more|above)){_YEARS}",
        "over": rf"(?:>=?|≥) ?(?P<low>{_END}){_YEARS}",
        "under": rf"(?:<|under) ?(?P<high>{_END}){_YEARS}",
    }.items()
}


@dataclass(frozen=True)
class ClassInterval:
    """Holds one class, with `high` as written. `last_digit` is the unit of its last digit, or 0 if `high` is exact.

    `1-4` may mean completed years, and so end at `high + last_digit` = 5.
    """

    line: int
    text: str
    low: float
    high: float
    last_digit: float
    #: True for a class such as `<1`, whose `low` is then 0.
    is_open_below: bool


def _form_and_ends(cell: str) -> tuple[str, dict[str, str]]:
    for kind, pattern in _FORMS.items():
        if found := pattern.fullmatch(cell):
            return kind, found.groupdict()
    return "", {}


def ends_as_written(cell: str) -> list[str]:
    """Return the texts of the class's ends, or nothing if the cell is no class."""
    return list(_form_and_ends(cell)[1].values())


def looks_like_class(cell: str) -> bool:
    """Return whether the cell is a class. A month such as 2001-02 is none, since its ends decrease."""
    return not is_number(cell) and any(read_class((0, cell), mark) for mark in ".,")


def read_class(cell: Cell, mark: str) -> ClassInterval | None:
    """Return the class in the cell, if any, with this decimal mark. A number is one, as the `0` before `1-4` is."""
    line, text = cell
    kind, ends = ("range", {"low": text, "high": text}) if is_number(text) else _form_and_ends(text)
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
    last_digit = 10.0 ** -len(decimals[1]) if decimals else 1.0
    return ClassInterval(line, text, low, high, last_digit if kind == "range" else 0.0, kind == "under")


def in_order(classes: Sequence[ClassInterval]) -> list[ClassInterval]:
    """Return the distinct classes, sorted. Raise if two overlap, since one may be a subtotal."""
    ordered = sorted({(one.low, one.high): one for one in classes}.values(), key=lambda one: (one.low, one.high))
    for first, second in itertools.pairwise(ordered):
        if first.high > second.low:
            raise InputError(
                f"lines {first.line} and {second.line}: the classes {first.text!r} and {second.text!r} overlap. "
                "Remove one, or choose with rows = { COLUMN = value }."
            )
    return ordered


def upper_edges(classes: Sequence[ClassInterval], stated: str | None) -> list[float]:
    """Return each class's end: 5 for `1-4` if "inclusive", 4 if "exclusive". Unless `stated`, neighbours tell which."""
    ordered = in_order(classes)
    rule = stated or _inferred_end_rule(ordered)
    following = [*(one.low for one in ordered[1:]), math.inf]
    edges = {}
    for one, limit in zip(ordered, following, strict=True):
        edge = min(_inclusive_end(one), limit) if rule == "inclusive" else one.high
        if edge == one.low:
            raise InputError(f"line {one.line}: {one.text!r} has no width, but stands among classes. Give it two ends.")
        edges[one.low, one.high] = edge
    return [edges[one.low, one.high] for one in classes]


def _inclusive_end(one: ClassInterval) -> float:
    """Return the end of an inclusive class. The sum is decimal, so that 19.9 and 0.1 make exactly 20."""
    return float(decimal.Decimal(repr(one.high)) + decimal.Decimal(f"{one.last_digit:.0e}"))


def _inferred_end_rule(ordered: Sequence[ClassInterval]) -> str:
    shown = set()
    for first, second in itertools.pairwise(ordered):
        if first.last_digit and first.high == second.low:
            shown.add("exclusive")
        elif first.last_digit and _inclusive_end(first) == second.low:
            shown.add("inclusive")
    ambiguous = [one for one in ordered if one.last_digit]
    if len(shown) == 1 or not ambiguous:
        return shown.pop() if shown else "exclusive"
    one = max(ambiguous, key=lambda one: one.high > one.low)
    short, long = f"{one.high:g}", f"{_inclusive_end(one):g}"
    raise InputError(
        f"line {one.line}: the class {one.text!r} could end at {short} or at {long}, and the other "
        f'classes do not settle it. Add classes = "exclusive" for {short}, or "inclusive" for {long}.'
    )
