"""Rewrite a model so that its units of time, state and mass, and a shift of its state, are parameters.

Integrals, environment variables and counts take the unit of mass, and fluxes that of mass per time. A Python function
must apply the units itself.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

_OBSERVABLES = ("integrals", "interactions", "larger", "smaller")


@dataclass(frozen=True)
class Units:
    """A named state's unit and shift are those of `x`, times its entry in `stretches`."""

    time_unit: float = 1.0
    state_unit: float = 1.0
    mass_unit: float = 1.0
    shift: float = 0.0
    stretches: dict[str, float] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, float]:
        common = {name: getattr(self, name) for name in ("time_unit", "state_unit", "mass_unit", "shift")}
        return common | {f"stretch_{state}": stretch for state, stretch in self.stretches.items()}

    def scale(self, result: str, fluxes=()) -> float:
        if result == "growth_rate":
            return 1 / self.time_unit
        if result in fluxes:
            return self.mass_unit / self.time_unit
        length = self.state_unit * self._stretch(result)
        return {"mean": length, "variance": length**2}.get(kind_of(result), self.mass_unit)

    def offset(self, result: str) -> float:
        return self.shift * self._stretch(result) if kind_of(result) == "mean" else 0.0

    def _stretch(self, result: str) -> float:
        return self.stretches.get(kind_of(result.partition("_")[2]), 1.0)


def kind_of(result: str) -> str:
    """`mean` for `mean_prey`, and so on."""
    return result.partition("_")[0]


def _owners(keys: dict) -> list[dict]:
    return [keys, *keys.get("species", {}).values()]


def state_names(keys: dict) -> list[str]:
    return list(dict.fromkeys(name for owner in _owners(keys) for name in owner.get("states", {})))


def flux_names(keys: dict) -> Iterator[str]:
    for owner in _owners(keys):
        yield from (one["name"] for kind in ("births", "transfers") for one in owner.get(kind, []) if "name" in one)
        if "outflow" in owner:
            yield owner["outflow"]


def model_in_units(keys: dict) -> dict:
    return _Rewriter(keys).section(keys)


def counts_in_units(counts: dict, keys: dict) -> dict:
    return {name: _Rewriter(keys).section(count) for name, count in counts.items()}


def _unit(state: str) -> str:
    return "state_unit" if state == "x" else f"(state_unit*stretch_{state})"


def _shift(state: str) -> str:
    return "shift" if state == "x" else f"shift*stretch_{state}"


class _Rewriter:
    def __init__(self, keys: dict) -> None:
        self._states = state_names(keys) or ["x"]
        self._meanings = {"t": "(t/time_unit)"}
        for state in self._states:
            for name in (state, "y" if state == "x" else f"other_{state}"):
                self._meanings[name] = f"(({name} - {_shift(state)})/{_unit(state)})"
        for owner in _owners(keys):
            for kind in (*_OBSERVABLES, "environment"):
                self._meanings |= {name: f"({name}/mass_unit)" for name in owner.get(kind, {})}

    def formula(self, given, factor: str = ""):
        if callable(given) or given == 0:
            return given
        text = re.sub(r"\b[A-Za-z_]\w*", lambda name: self._meanings.get(name[0], name[0]), str(given))
        return f"({text}){factor}" if factor else text

    def place(self, given, state: str):
        """A value of the state, or lists and tables by state of such values."""
        if isinstance(given, dict):
            return {name: self.place(one, name) for name, one in given.items()}
        if isinstance(given, list):
            return [self.place(one, state) for one in given]
        if given in (state, "inf", "-inf"):
            return given
        return _shift(state) if given == 0 else f"{_shift(state)} + {self.formula(given, f'*{_unit(state)}')}"

    def section(self, keys: dict, rate: str = "/time_unit", density: str = "", state: str = "x") -> dict:
        return {key: self._entry(key, given, rate, density or self._density, state) for key, given in keys.items()}

    @property
    def _density(self) -> str:
        return "*mass_unit" + "".join(f"/{_unit(state)}" for state in self._states)

    def _entry(self, key: str, given, rate: str, density: str, state: str):
        match key:
            case "domain" | "support" | "positions" | "between" | "at":
                return self.place(given, state)
            case "masses":
                return [self.formula(one, "*mass_unit") for one in given]
            case "growth":
                return self.formula(given, f"*{_unit(state)}/time_unit")
            case "diffusion":
                return self.formula(given, f"*{_unit(state)}^2/time_unit")
            case "mortality" | "rate":
                return self.formula(given, rate)
            case "initial" | "density":
                return self.section(given) if isinstance(given, dict) else self.formula(given, density)
            case "kernel" | "weight" | "when" | "count" | "survival":
                return self.formula(given)
            case "births" | "transfers":
                return [self.section(one) for one in given]
            case "pulses":
                return [self._pulse(one) for one in given]
            case "immigration":
                return [self.section(one, "*mass_unit/time_unit", f"{density}/time_unit") for one in given]
            case "environment":
                return {name: self.section(one, "*mass_unit/time_unit", "*mass_unit") for name, one in given.items()}
            case "species":
                return {name: self.section(one) for name, one in given.items()}
            case "states":
                return {name: self.section(one, state=name) for name, one in given.items()}
            case "define" | "integrals" | "interactions" | "larger" | "smaller":
                return {name: (self.section if isinstance(v, dict) else self.formula)(v) for name, v in given.items()}
            case "tables" | "into" | "name" | "outflow" | "by":
                return given
        raise KeyError(f"no rule gives {key!r} its units")

    def _pulse(self, keys: dict) -> dict:
        pulse = self.section({key: given for key, given in keys.items() if key not in ("times", "environment")})
        for key, unit in (("times", "*time_unit"), ("environment", "*mass_unit")):
            if isinstance(given := keys.get(key), dict):
                pulse[key] = {name: self.formula(one, unit) for name, one in given.items()}
            elif given:
                pulse[key] = [self.formula(one, unit) for one in given]
        return pulse
