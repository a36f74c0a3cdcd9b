"""Open a job as the user gave it: a file, an example's name or a dictionary, with overrides."""

import datetime
import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parspm.errors import InputError, excerpt, input_errors_in, suggestion
from parspm.inputs.section import DataFiles, is_list
from parspm.inputs.text import read_text
from parspm.inputs.toml_text import as_toml, read_toml
from parspm.job.examples import example_paths

MOST_BYTES = 32 << 20  # a larger file is surely no job
_MOST_FROZEN_BYTES = 64 * MOST_BYTES  # a frozen job (see `JobSource.freeze`) holds its data files too
_FROZEN_SUFFIX = ".frozen-job"

JobLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class JobSource:
    """Holds an unchecked job. `label` names it in messages, and `original` is its content before the overrides."""

    label: str
    text: str
    original: Mapping[str, Any]
    overrides: Mapping[str, Any]
    files: DataFiles

    @property
    def name(self) -> str:
        return Path(self.label).stem

    def document(self) -> dict[str, Any]:
        """Return a copy of the job's content, with the overrides applied."""
        document: dict[str, Any] = _copied(self.original)
        for key, value in self.overrides.items():
            assign(document, key, _copied(value))
        # Fixing a swept parameter would otherwise do nothing.
        sweep = document.get("sweep")
        for key, value in self.overrides.items():
            name = key.removeprefix("parameters.")
            explicit = self.overrides_variation("sweep", name)
            if isinstance(sweep, dict) and name in sweep and name != key and value is not None and not explicit:
                sweep[name] = [value]
        return document

    def fixed_values(self) -> dict[str, Any]:
        """Return the parameters, by name, and the `solver.` keys that the overrides name or change."""
        if not self.overrides:
            return {}
        before, after = (dict(_settings_in(document)) for document in (self.original, self.document()))
        named = {key.removeprefix("parameters.") for key in self.overrides}
        return {key: value for key, value in after.items() if key in named or repr(value) != repr(before.get(key))}

    def overrides_variation(self, table: str, name: str) -> bool:
        """Return whether the overrides themselves say how `sweep` or `ensemble` varies a parameter or setting."""
        entry = rf"sweep\.{re.escape(name)}" if table == "sweep" else rf"ensemble\.parameters\.{re.escape(name)}"
        return any(
            re.fullmatch(rf"{table}(\.parameters|\.solver)?|{entry}(\[.*|\.\w+)?", key) for key in self.overrides
        )

    def override_flags(self) -> list[str]:
        """Return the overrides as the command line takes them."""
        return [
            word
            for key, value in self.overrides.items()
            for word in ("--set", f"{key}={'' if value is None else as_toml(value)}")
        ]

    def freeze(self, stem: Path) -> tuple[Path, str]:
        """Return the name and text of one file that holds the job with its data files, for a queued run to read."""
        content = {"label": self.label, "text": self.text, "overrides": self.overrides, "files": self.files.texts}
        return stem.with_name(stem.name + _FROZEN_SUFFIX), as_json(content)


def _settings_in(document: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    def flattened(value: Any, path: str) -> Iterator[tuple[str, Any]]:
        if isinstance(value, Mapping):
            for key, item in value.items():
                yield from flattened(item, f"{path}.{key}")
        else:
            yield path.removeprefix("parameters."), value

    for table in ("parameters", "solver"):
        yield from flattened(document.get(table, {}), table)


def as_json(value: Any) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, Mapping):
            return dict(item)
        if isinstance(item, datetime.date):
            return item.isoformat()
        if hasattr(item, "tolist"):
            return item.tolist()
        return list(item) if is_list(item) else f"<Python {getattr(item, '__qualname__', type(item).__name__)}>"

    return json.dumps(value, default=plain)


def open_job(job: JobLike, overrides: Mapping[str, Any] | None = None) -> JobSource:
    overrides = dict(overrides or {})
    if isinstance(job, Mapping):
        return JobSource("job", "", _copied(job), overrides, DataFiles(Path.cwd()))
    if not isinstance(job, str | os.PathLike):
        raise InputError(f"a job is a path, an example's name or a dictionary, not {excerpt(job)}")
    label, path, examples = os.fspath(job), Path(job), example_paths()
    if label in examples and not os.path.isfile(path):  # noqa: PTH113
        path = examples[label]
    elif not os.path.exists(path):  # noqa: PTH110
        hint = suggestion(path.stem, examples) if path.name == label else ""
        raise InputError(f"{label}: there is no such job file or example.{hint}")
    files = DataFiles(path.absolute().parent)
    if path.suffix == _FROZEN_SUFFIX:
        frozen = json.loads(read_text(path, _MOST_FROZEN_BYTES))
        label, text, overrides = frozen["label"], frozen["text"], frozen["overrides"] | overrides
        files.texts.update(frozen["files"])
    else:
        text = read_text(path, MOST_BYTES)
    with input_errors_in(label):
        return JobSource(label, text, read_toml(text), overrides, files)


def parse_override(text: str) -> tuple[str, Any]:
    """Parse `KEY=VALUE` with a TOML value. What is not TOML is text, so quotes may be left to the shell.

    `KEY=` gives None, which removes the key.
    """
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"{excerpt(text)}: expected KEY=VALUE, as in solver.dt=0.1")
    if not value:
        return key, None
    try:
        parsed = read_toml(f"value = {value}\n")
    except InputError as error:
        if value[0] in "[{\"'":
            raise InputError(f"--set {key}: {error}") from None
        return key, value
    return key, parsed["value"] if len(parsed) == 1 else value


def assign(document: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key; None removes it. `model.births[2].rate` counts from 1, as messages do."""
    parts = [a or b or int(c) for a, b, c in re.findall(r'"([^"]+)"|([^."\[\]]+)|\[(\d+)\]', key)]
    if not parts:
        raise InputError(f"the override {key!r} names no key")
    place: Any = document
    for depth, part in enumerate(parts, 1):
        if isinstance(part, int) and isinstance(place, list) and 1 <= part <= len(place):
            part -= 1
        elif isinstance(part, int) or not isinstance(place, dict):
            hint = " Pick an entry of a list as in births[1]." if isinstance(place, list) else ""
            raise InputError(f"{key}: the job has no place for {part!r} there.{hint}")
        if value is None and isinstance(place, dict) and part not in place:
            return
        if depth < len(parts):
            place = place[part] if isinstance(place, list) else place.setdefault(part, {})
        elif value is not None:
            place[part] = value
        else:
            del place[part]
    if parts[:-1] == ["solver", "reconstruct"] and value is not None:  # `every` and `interval` replace each other
        place.pop({"every": "interval", "interval": "every"}.get(str(parts[-1])), None)


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value
