"""Show a result in a few lines that fit the terminal."""

import shutil
import textwrap
from collections.abc import Mapping, Sequence

from parspm.analysis.results import Results
from parspm.analysis.summary import Excerpt, changes, excerpt_of, verdicts
from parspm.job.axes import Column
from parspm.report.tables import GAP, aligned_lines, text_columns

#: The most rows after a run, and when the table is asked for.
AFTER_A_RUN, ON_REQUEST = 16, 100
_FALLBACK_SIZE = 100, 24  # assumed for a log file or a pipe
_MOST_NAMED = 8  # of the hidden columns, so that their list takes a line or two
_NO_BREAK = "\N{NO-BREAK SPACE}"


def overview(results: Results, most_rows: int) -> str:
    """Return the table, then how the tasks end and where that changes. Those come last to stay on the screen."""
    width, part = _width(), excerpt_of(results, most_rows)
    lines = _one_task(part.cells, width) if len(results) == 1 else _table(part, len(results), width)
    if len(results) > 1 and (counted := verdicts(results)):
        lines += ["", *_wrapped(f"states: {counted}", width)]
    if found := changes(results):
        lines += ["changes:", *(line for change in found for line in _wrapped(GAP + change, width))]
    return "\n".join(lines)


def fitted(columns: Mapping[str, Column]) -> str:
    """Format a table with as many columns as fit. Errors and counts of unstable modes are the first to go."""
    names = sorted(columns, key=lambda name: name.endswith("_error") or name == "unstable")
    cells, width = text_columns({name: columns[name] for name in names}), _width()
    shown = _fitting(cells, width)
    return "\n".join(aligned_lines(shown) + _omissions_note([], [column[0] for column in cells[len(shown) :]], width))


def _width() -> int:
    return max(shutil.get_terminal_size(_FALLBACK_SIZE).columns - 1, 20)


def _omissions_note(rows: list[str], hidden: list[str], width: int) -> list[str]:
    if len(hidden) > _MOST_NAMED:
        hidden = [*hidden[: _MOST_NAMED - 1], f"{len(hidden) - _MOST_NAMED + 1} more columns"]
    text = f"not shown: {', '.join([*rows, *hidden])}; see `parspm{_NO_BREAK}show{_NO_BREAK}--all`"
    return _wrapped(text, width) if rows or hidden else []


def _wrapped(text: str, width: int) -> list[str]:
    lines = textwrap.wrap(text, width, subsequent_indent=2 * GAP, break_on_hyphens=False)
    return [line.replace(_NO_BREAK, " ") for line in lines]


def _one_task(cells: Mapping[str, Sequence[str]], width: int) -> list[str]:
    """List each result beside its error, in as many columns as fit."""
    values = {name: column[0] for name, column in cells.items()}
    for name in list(values):
        if name in values and f"{name}_error" in values:
            values[name] += f" +- {float(values.pop(f'{name}_error')):.2g}"
    longest = max(map(len, values))
    entries = [f"{name:<{longest}}{GAP}{value}" for name, value in values.items()]
    step = max(map(len, entries)) + 2 * len(GAP)
    height = max(-(-len(entries) // max(width // step, 1)), AFTER_A_RUN)
    return [
        "".join(entry.ljust(step) for entry in entries[k::height]).rstrip() for k in range(min(height, len(entries)))
    ]


def _table(part: Excerpt, count: int, width: int) -> list[str]:
    is_cut = len(part.rows) < count
    columns = [[name, *cells] for name, cells in part.cells.items()]
    inputs, outputs = columns[: part.inputs], columns[part.inputs :]
    numbers = [["row", *map(str, part.rows)]]
    # The many parameters of an ensemble must leave room for its results.
    shown = _fitting([*numbers, *inputs] if is_cut else inputs, width // 2 if outputs else width)
    if not is_cut and len(shown) < len(inputs):
        shown = _fitting([*numbers, *inputs], width // 2)
    shown = _fitting([*shown, *outputs], width)
    lines = aligned_lines(shown)
    if part.shared:
        pairs = (f"{name}{_NO_BREAK}={_NO_BREAK}{value}" for name, value in part.shared.items())
        lines += _wrapped(f"in every task: {', '.join(pairs)}", width)
    hidden = [column[0] for column in columns if column not in shown]
    return lines + _omissions_note([f"{count - len(part.rows):,} rows"] if is_cut else [], hidden, width)


def _fitting(columns: list[list[str]], width: int) -> list[list[str]]:
    """Return as many of the first columns as fit, and one at least."""
    used = -len(GAP)
    for k, column in enumerate(columns):
        used += len(GAP) + max(map(len, column))
        if used > width and k > 0:
            return columns[:k]
    return columns
