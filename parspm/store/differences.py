"""Say how a job differs from the one that an output holds."""

from collections.abc import Iterator
from typing import Any

from parspm.errors import excerpt
from parspm.store.catalogue import Catalogue

_SECTIONS_WITHOUT_EFFECT = ("limits", "slurm")
_MOST_LISTED = 5  # enough to recognise the other job, in a message of a few lines


def describe_differences(old: Catalogue, new: Catalogue) -> str:
    changes, texts = list(_differences(old.parsed("job"), new.parsed("job"), "")), old.parsed("data_files")
    for name, text in new.parsed("data_files").items():
        if texts.get(name, text) != text:
            changes.append(f"the content of {name} has changed")
    if len(changes) > _MOST_LISTED:
        changes[_MOST_LISTED:] = ["and more"]
    return "; ".join(changes) or "a Python function or the order of keys has changed"


def _is_array_of_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)


def _differences(old: Any, new: Any, path: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            if path or key not in _SECTIONS_WITHOUT_EFFECT:
                yield from _differences(old.get(key), new.get(key), f"{path}.{key}" if path else key)
    elif _is_array_of_tables(old) and isinstance(new, list) and len(old) == len(new):
        for number, pair in enumerate(zip(old, new, strict=True), 1):
            yield from _differences(*pair, f"{path}[{number}]")
    elif old != new:
        before, after = ("absent" if value is None else excerpt(value) for value in (old, new))
        yield f"{path} was {before} and is now {after}"
