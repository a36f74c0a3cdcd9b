"""Name things in a figure, by the job's `[labels]` and `[units]` or else by their own names."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from parspm.analysis.results import Results
from parspm.inputs.text import canonical
from parspm.model.states import STATE

_DEFAULT_TITLES = {STATE.own: "state $x$", "t": "time $t$"}
#: Results that are measured in the unit of another.
_MEASURED_AS = {"mean": STATE.own, "dt": "t", "period": "t", "settling_time": "t", "t_needed": "t"}
_SUFFIXES_KEEPING_UNIT = ("mean", "min", "max", "error", "extrapolated")


def literal(text: str) -> str:
    """Escape text so that matplotlib does not take it for mathematics."""
    return text.replace("$", r"\$")


@dataclass(frozen=True)
class Labels:
    """Makes titles, units and axis labels, escaped and ready to draw."""

    titles: Mapping[str, str]
    units: Mapping[str, str]
    species: tuple[str, ...]
    states: tuple[str, ...] = ()

    @classmethod
    def of(cls, results: Results) -> "Labels":
        job, layout = results.catalogue.parsed("job"), results.catalogue.layout
        titles, units = (
            {canonical(name): literal(text) for name, text in job.get(section, {}).items()}
            for section in ("labels", "units")
        )
        return cls(
            titles, units, tuple(filter(None, layout.species)), tuple(layout.state_names()) if layout.states else ()
        )

    def title(self, name: str) -> str:
        own = self.titles.get(canonical(name))
        moment, _, species = name.partition("_")
        if own is None and species in self.species and self.titles.keys() & {moment, canonical(species)}:
            return f"{self.title(moment)}, {self.title(species)}"
        if own is None and (found := self._moment_of_a_state(name)):
            moment, state, species = found
            whose = f", {self.title(species)}" if species else ""
            return f"{'mean' if moment == 'mean' else 'variance of'} {self.title(state)}{whose}"
        return _DEFAULT_TITLES.get(name, name) if own is None else own

    def _moment_of_a_state(self, name: str) -> tuple[str, str, str] | None:
        """Split a name such as mean_size_adult into moment, state and species, which may be empty."""
        parts = itertools.product(("mean", "variance"), self.states, ("", *self.species))
        return next((own for own in parts if "_".join(filter(None, own)) == name), None)

    def unit(self, name: str) -> str:
        if canonical(name) in self.units:
            return self.units[canonical(name)]
        if name in _MEASURED_AS:
            return self.unit(_MEASURED_AS[name])
        if found := self._moment_of_a_state(name):
            return self.unit(found[1]) if found[0] == "mean" else _squared(self.unit(found[1]))
        if name == "growth_rate":
            return per("", self.unit("t"))
        if name == "variance":
            return _squared(self.unit(STATE.own))
        for ending in (*_SUFFIXES_KEEPING_UNIT, *self.species):
            if name.endswith(f"_{ending}"):
                return self.unit(name.removesuffix(f"_{ending}"))
        return ""

    def axis(self, name: str) -> str:
        return with_unit(self.title(name), self.unit(name))

    def density(self, state: str) -> str:
        """Return the axis label of a density along that state."""
        return with_unit(self.title("density"), self.units.get("density", per(self.unit("mass"), self.unit(state))))

    def mass_of(self, owner: str) -> str:
        return with_unit(f"{self.title('mass')} of the {owner}", self.unit("mass"))

    def setting(self, name: str, value: Any) -> str:
        """Write "name = value unit" as in a legend, where the time is plain `t`."""
        shown = literal(value) if isinstance(value, str) else f"{value:.{6 if name == 't' else 4}g}"
        return f"{name if name == 't' else self.title(name)} = {shown} {self.unit(name)}".rstrip()


def with_unit(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def per(unit: str, divisor: str) -> str:
    """Return the quotient of two units, or nothing if the divisor is unknown."""
    return f"{unit or 1}/{_bracketed(divisor)}" if divisor else ""


def _squared(unit: str) -> str:
    return f"{_bracketed(unit)}²" if unit else ""


def _bracketed(unit: str) -> str:
    return unit if re.fullmatch(r"[^\W\d²³]+", unit) else f"({unit})"
