"""Show results as HTML, for a notebook."""

from collections.abc import Iterable
from html import escape

from parspm.analysis.summary import changes, excerpt_of, remarks, verdicts
from parspm.analysis.task_table import TaskTable

_MOST_ROWS = 12  # fits a notebook's cell without scrolling
# A notebook typesets what stands between dollar signs, unless it is inside an element of these classes.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def as_html(results: TaskTable) -> str:
    *messages, tally = remarks(results)  # failures and warnings, then the count of each status
    part = excerpt_of(results, _MOST_ROWS)
    facts = [f"{axis.name} ({len(axis):,} values)" for axis in results.catalogue.axes]
    facts = [f"Varies {' × '.join(facts)}."] if facts else []
    if results.catalogue.layout.states:
        facts.append(f"Structured by {', '.join(results.catalogue.layout.state_names())}.")
    if counted := verdicts(results):
        facts.append(f"States: {counted}.")
    if part.shared:
        facts.append(f"In every task: {', '.join(f'{name} = {value}' for name, value in part.shared.items())}.")
    head = _elements("th", ["row", *part.cells])
    body = "".join(
        f"<tr>{_elements('td', row)}</tr>" for row in zip(map(str, part.rows), *part.cells.values(), strict=True)
    )
    shown = f"{len(part.rows)} of {len(results):,} rows. " if len(part.rows) < len(results) else ""
    pieces = [
        f"<p><b>{escape(results.about['job_name'])}</b>: {escape(tally.removeprefix('tasks: '))}</p>",
        _elements("p", facts),
        _listed("Changes", changes(results)),
        _listed("Failures and warnings", messages),
        f'<div style="overflow-x: auto"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>',
        f"<p>{shown}<code>.table()</code> gives the whole table, and <code>parspm.plot</code> a figure.</p>",
    ]
    return f'<div class="{_NO_MATHEMATICS}">{"".join(pieces)}</div>'


def _elements(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _listed(title: str, lines: list[str]) -> str:
    return f"<p>{title}:</p><ul>{_elements('li', lines)}</ul>" if lines else ""
