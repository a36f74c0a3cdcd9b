"""Build a model in Python and solve it in memory."""

import copy
import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.inputs.section import Section
from parspm.job.axes import parameter_named
from parspm.job.document import open_job
from parspm.job.layout import Layout
from parspm.job.outcome import Outcome, Population, population
from parspm.job.study import Attempt
from parspm.model.equation import Equation
from parspm.model.reading import read_equation
from parspm.model.scope import Scope
from parspm.solver.running.supervision import Supervisor
from parspm.studies import read_job


@dataclass(frozen=True)
class _ParsedModel:
    """Holds a private copy of a model's keys, and the equation read from them if that can be reused."""

    document: Mapping[str, Any]
    parsed: tuple[Equation, Scope] | None


def _parse(document: Mapping[str, Any]) -> _ParsedModel:
    source = open_job(document)
    equation, scope = read_equation(Section(source.original, "", source.files))
    if scope.has_functions or source.files.texts:  # either may have changed by the time of solving
        return _ParsedModel(source.original, None)
    return _ParsedModel(copy.deepcopy(document), (equation, scope))


def _is_same(first: Any, second: Any) -> bool:
    """Compare two documents, which may hold arrays."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, dict):
        return list(first) == list(second) and all(map(_is_same, first.values(), second.values()))
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    return np.array_equal(first, second)


class Model(Mapping[str, Any]):
    """A model holds the keys of a job's `[model]`, with its `parameters`. Any formula may be a Python function.

    It is checked at once, and is a job without a solver: `{**model, "solver": ...}` can be run.
    """

    _reading: _ParsedModel | None = None

    def __init__(self, *, parameters: Mapping[str, float] | None = None, **model: Any) -> None:
        self._document = open_job({"parameters": parameters or {}, "model": model}).document()
        self._reading = _parse(self._document)

    def __getstate__(self) -> dict[str, Any]:
        """Copy or pickle only the keys, which every later release can read."""
        return {name: value for name, value in vars(self).items() if name != "_reading"}

    def __copy__(self) -> "Model":
        """Copy the keys too, so that an edit of the copy leaves the original alone."""
        return copy.deepcopy(self)

    def __setattr__(self, name: str, value: Any) -> None:
        keys = vars(self).get("_document", {}).get("model", ())
        if name == "parameters" or name in keys:
            place = '["parameters"]' if name == "parameters" else f'["model"]["{name}"]'
            warnings.warn(f"setting model.{name} does not change the model. Edit model{place}.", stacklevel=2)
        super().__setattr__(name, value)

    def _equation(self) -> tuple[Equation, Scope] | None:
        """Return the equation of the present keys, or None if every solve must read it afresh."""
        if self._reading is None or not _is_same(self._reading.document, self._document):
            self._reading = _parse(self._document)
        return self._reading.parsed

    def __getitem__(self, key: str) -> Any:
        return self._document[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._document)

    def __len__(self) -> int:
        return len(self._document)

    def __repr__(self) -> str:
        keys = {"parameters": self["parameters"], **self["model"]}
        return f"parspm.Model({', '.join(f'{key}={value!r}' for key, value in keys.items())})"


@dataclass(frozen=True, eq=False)
class Solution:
    """Holds one solved task. `solution["mass"]` is a scalar result; `message` warns of a tolerance not reached."""

    _outcome: Outcome
    _layout: Layout

    def __repr__(self) -> str:
        count = sum(map(len, self._outcome.tables["final"]))
        return f"<parspm.Solution at t = {self['t']:g}: mass {self['mass']:.6g}, {count:,} particles>"

    def __getitem__(self, name: str) -> Any:
        return self.scalars[name]

    @functools.cached_property
    def scalars(self) -> dict[str, Any]:
        """Return the scalar results by name, as in the task's row of a table of results."""
        return self._layout.unpacked([float(value) for value in self._layout.packed(self._outcome.values)])

    @property
    def message(self) -> str:
        return self._outcome.message

    @property
    def series(self) -> dict[str, Floats]:
        """Return `t` and the scalar results over time."""
        return dict(zip(self._layout.series, self._outcome.tables["series"][0].T, strict=True))

    @property
    def positions(self) -> Floats:
        return self.measure().positions

    @property
    def masses(self) -> Floats:
        return self.measure().masses

    def measure(self, species: str | None = None) -> Population:
        """Return the final population of one species or of all: a `JointMeasure` if it has several states."""
        return population(self._outcome.measures(), self._layout, species)

    def snapshots(self, species: str | None = None) -> dict[float, Population]:
        """Return the population at each of the `times` that the run reached."""
        return self._outcome.snapshots(self._layout, species)

    def peaks(self, species: str | None = None) -> Population:
        if "peaks" not in self._outcome.tables:
            raise InputError("peaks are found only when solve is given stationary={}")
        return population(self._outcome.measures("peaks"), self._layout, species)


def solve(
    model: Model,
    *,
    parameters: Mapping[str, float] | None = None,
    times: Sequence[float] | None = None,
    output: Mapping[str, Any] | None = None,
    stationary: Mapping[str, Any] | None = None,
    **solver: Any,
) -> Solution:
    """Solve once, in this process. Other keywords are the keys of `[solver]`; `times` is `output.times`.

    Raises InputError for a bad setting and TaskError if the solver fails.
    """
    if not isinstance(model, Model):
        raise InputError("solve takes a parspm.Model. To run a job file or dictionary, use parspm.run.")
    document = {**model, "solver": solver, "output": {**(output or {}), **({} if times is None else {"times": times})}}
    source = open_job(document | ({} if stationary is None else {"stationary": stationary}))
    job, given = read_job(source, model._equation()), Section(parameters or {}, "parameters", source.files)
    defaults = job.equation.parameters
    values = {**defaults, **{parameter_named(given, name, name, defaults): given.number(name) for name in given}}
    return Solution(job.solve(Attempt(values, job.settings({}), Supervisor())), job.layout)
