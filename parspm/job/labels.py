"""Check `[labels]` and `[units]`, which say how figures name things. Changing them makes no task be solved again."""

from collections.abc import Mapping, Sequence
from typing import Any

from parspm.errors import suggestion
from parspm.inputs.text import canonical
from parspm.job.job import Job
from parspm.model.states import STATE

LABEL_SECTIONS = ("labels", "units")
_MOST_CHARACTERS = 200  # more than fits along any axis of a figure


def check_labels(job: Job) -> None:
    known = _names_that_take_labels(job)
    for title in LABEL_SECTIONS:
        section = job.root.section(title)
        for name in section:
            if canonical(name) not in known:
                raise section.error(
                    name, f"there is no state, parameter, column or species of this name.{suggestion(name, known)}"
                )
            text = section.text(name)
            if len(text) > _MOST_CHARACTERS or any(character < " " for character in text):
                raise section.error(name, f"expected one line of up to {_MOST_CHARACTERS} characters")


def has_labels_of(job: Job, stored: Mapping[str, Any]) -> bool:
    """Return whether a stored job has the same labels and units. If not, its file must be written again."""
    return all(stored.get(title, {}) == job.root.section(title).table for title in LABEL_SECTIONS)


def _names_that_take_labels(job: Job) -> Sequence[str]:
    layout = job.layout
    names = [STATE.own, "t", "density", *job.equation.parameters, *layout.species, *layout.scalars, *layout.compared]
    names += [name for axis in job.axes for name in (axis.name, *axis.columns)]
    names += layout.state_names()
    names += [name for table in layout.tables for name in table.columns]
    return [canonical(name) for name in names if name]
