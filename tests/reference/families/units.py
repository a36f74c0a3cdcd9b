"""Rewrite a model so that its units of time, state and mass, and a shift of its state, are parameters.

Integrals, environment variables and counts take the unit of mass. A Python function must apply the units itself.
"""

import re
from dataclasses import asdict, dataclass

_OBSERVABLES = ("integrals", "interactions", "larger", "smaller")
_VARIABLES = {"x": "((x - shift)/state_unit)", "y": "((y - shift)/state_unit)", "t": "(t/time_unit)"}


@dataclass(frozen=True)
class Units:
    time_unit: float = 1.0
    state_unit: float = 1.0
    mass_unit: float = 1.0
    shift: float = 0.0

    @property
    def parameters(self) -> dict[str, float]:
        return asdict(self)

    def scale(self, result: str) -> float:
        if result == "growth_rate":
            return 1 / self.time_unit
        return {"mean": self.state_unit, "variance": self.state_unit**2}.get(kind_of(result), self.mass_unit)

    def offset(self, result: str) -> float:
        return self.shift if kind_of(result) == "mean" else 0.0


def kind_of(result: str) -> str:
    """`mean` for `mean_prey`, and so on."""
    return result.partition("_")[0]


def model_in_units(keys: dict) -> dict:
    owners = [keys, *keys.get("species", {}).values()]
    amounts = [name for owner in owners for kind in (*_OBSERVABLES, "environment") for name in owner.get(kind, {})]
    return _Rewriter(amounts).section(keys)


def counts_in_units(counts: dict) -> dict:
    return {name: _Rewriter([]).section(count) for name, count in counts.items()}


class _Rewriter:
    def __init__(self, amounts: list[str]) -> None:
        self._meanings = _VARIABLES | {name: f"({name}/mass_unit)" for name in amounts}

    def formula(self, given, factor: str = ""):
        if callable(given) or given == 0:
            return given
        text = re.sub(r"\b[A-Za-z_]\w*", lambda name: self._meanings.get(name[0], name[0]), str(given))
        return f"({text}){factor}" if factor else text

    def state(self, given) -> str:
        if given in ("x", "inf", "-inf"):
            return given
        return "shift" if given == 0 else f"shift + {self.formula(given, '*state_unit')}"

    def section(self, keys: dict, rate: str = "/time_unit", density: str = "*mass_unit/state_unit") -> dict:
        return {key: self._entry(key, given, rate, density) for key, given in keys.items()}

    def _entry(self, key: str, given, rate: str, density: str):
        match key:
            case "domain" | "support" | "positions" | "between":
                return [self.state(one) for one in given]
            case "at":
                return self.state(given)
            case "masses":
                return [self.formula(one, "*mass_unit") for one in given]
            case "growth":
                return self.formula(given, "*state_unit/time_unit")
            case "mortality" | "rate":
                return self.formula(given, rate)
            case "initial" | "density":
                return self.section(given) if isinstance(given, dict) else self.formula(given, density)
            case "kernel" | "weight":
                return self.formula(given)
            case "births":
                return [self.section(one) for one in given]
            case "immigration":
                return [self.section(one, "*mass_unit/time_unit", f"{density}/time_unit") for one in given]
            case "environment":
                return {name: self.section(one, "*mass_unit/time_unit", "*mass_unit") for name, one in given.items()}
            case "species":
                return {name: self.section(one) for name, one in given.items()}
            case "define" | "integrals" | "interactions" | "larger" | "smaller":
                return {name: self.formula(one) for name, one in given.items()}
            case "tables" | "into":
                return given
        raise KeyError(f"no rule gives {key!r} its units")
