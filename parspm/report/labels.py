"""What a figure calls things: the job's `[labels]` and `[units]`, or their own names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from parspm.analysis.results import Results
from parspm.inputs.text import canonical
from parspm.model.states import STATE

_USUAL = {STATE.own: "state $x$", "t": "time $t$"}
#: Results that are measured in the unit of another.
_MEASURED_AS = {"mean": STATE.own, "dt": "t", "period": "t", "settling_time": "t", "t_needed": "t"}
_DERIVED = ("mean", "min", "max", "error", "extrapolated")


def literal(text: str) -> str:
    """Text that matplotlib will not take for mathematics."""
    return text.replace("$", r"\$")


@dataclass(frozen=True)
class Labels:
    """All that its methods return is ready to draw."""

    titles: Mapping[str, str]
    units: Mapping[str, str]
    species: tuple[str, ...]

    @classmethod
    def of(cls, results: Results) -> "Labels":
        job = results.catalogue.parsed("job")
        titles, units = (
            {canonical(name): literal(text) for name, text in job.get(section, {}).items()}
            for section in ("labels", "units")
        )
        return cls(titles, units, tuple(filter(None, results.catalogue.layout.species)))

    def title(self, name: str) -> str:
        own = self.titles.get(canonical(name))
        moment, _, species = name.partition("_")
        if own is None and species in self.species and self.titles.keys() & {moment, canonical(species)}:
            return f"{self.title(moment)}, {self.title(species)}"
        return _USUAL.get(name, name) if own is None else own

    def unit(self, name: str) -> str:
        if canonical(name) in self.units:
            return self.units[canonical(name)]
        if name in _MEASURED_AS:
            return self.unit(_MEASURED_AS[name])
        if name == "density":
            return per(self.unit("mass"), self.unit(STATE.own))
        if name == "growth_rate":
            return per("", self.unit("t"))
        if name == "variance":
            return f"{_bracketed(self.unit(STATE.own))}²" if self.unit(STATE.own) else ""
        for ending in (*_DERIVED, *self.species):
            if name.endswith(f"_{ending}"):
                return self.unit(name.removesuffix(f"_{ending}"))
        return ""

    def axis(self, name: str) -> str:
        return with_unit(self.title(name), self.unit(name))

    @property
    def peak_mass(self) -> str:
        return with_unit(f"{self.title('mass')} of the peak", self.unit("mass"))

    def setting(self, name: str, value: Any) -> str:
        """As in a legend, where the time is plain `t`."""
        shown = literal(value) if isinstance(value, str) else f"{value:.{6 if name == 't' else 4}g}"
        return f"{name if name == 't' else self.title(name)} = {shown} {self.unit(name)}".rstrip()


def with_unit(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def per(unit: str, divisor: str) -> str:
    """Nothing without a `divisor`: a density's unit is not that of the mass."""
    return f"{unit or 1}/{_bracketed(divisor)}" if divisor else ""


def _bracketed(unit: str) -> str:
    return unit if re.fullmatch(r"[^\W\d²³]+", unit) else f"({unit})"
