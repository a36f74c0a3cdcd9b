"""Solve one spelling, and read its states in the terms of the model, without what only that spelling has."""

import math
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import parspm
from reference.composed.rendering import IDLE, STATE, job_of

#: This is asked of each spelling. It is looser than the default, to save time.
TOLERANCE = 1e-6
#: A spelling is solved only if every bar is within this share of its amount.
SOLVED_BAR = 100 * TOLERANCE
#: Amounts are of order 1, so one below this is measured against this.
SMALLEST_SCALE = 1e-3
#: These notes describe the model, and cast no doubt on the answer.
_NO_WARNINGS = re.compile(r"No stable state was found\. [^.]*\.|The state \w+ has no effect[^.]*\.")


@dataclass
class State:
    """`amounts` has a value and a bar for each N and W, and `cohorts` each group's positions and masses."""

    amounts: dict[str, tuple[float, float]]
    stable: bool | None
    leading: complex = complex(math.nan)
    leading_error: float = math.nan
    cohorts: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, repr=False)

    def __str__(self):
        return "(" + ", ".join(f"{name} = {value:.8g}" for name, (value, _) in self.amounts.items()) + ")"


@dataclass
class Answer:
    """The states of one spelling. `failure` says why there are none, and `warning` what the solver doubts."""

    states: list[State] = field(default_factory=list)
    failure: str = ""
    warning: str = ""
    adds_decaying_modes: bool = False

    @property
    def shortfall(self):
        """Say why the spelling does not count as solved, or nothing if it does."""
        if self.failure or not self.states:
            return self.failure or f"no state. {self.warning}"
        for state in self.states:
            if state.stable is None:
                return f"a stability is not given. {self.warning}"
            if not all(bar <= SOLVED_BAR * scale_of(value) for value, bar in state.amounts.values()):
                return f"a bar is too wide. {self.warning}"
        return ""


def scale_of(amount):
    return max(abs(amount), SMALLEST_SCALE)


def equilibria_job(model, spelling):
    return {"equilibria": {"tolerance": TOLERANCE}} | job_of(model, spelling)


def answer_of(model, spelling):
    """Raises InputError if the spelling is refused."""
    found = parspm.run(equilibria_job(model, spelling), backend="serial")
    message = _NO_WARNINGS.sub("", found.column("message")[0]).strip()
    if found.column("status")[0] != "done":
        return Answer(failure=message)
    rows = found.equilibria().to_dict("records")
    states = [_state(model, spelling, found, k, row) for k, row in enumerate(rows) if _is_shared(row, spelling)]
    return Answer(states, warning=message, adds_decaying_modes=spelling.adds_decaying_modes)


def _is_shared(row, spelling):
    """Only a variable can be negative. An idle species that is absent but could invade adds a copy of each state."""
    if any(row[f"N_{name}"] < -TOLERANCE for name in spelling.variables):
        return False
    idle = spelling.idle_species
    return not (idle and idle.attractor and row[f"mass_{IDLE}"] == 0)


def _state(model, spelling, found, number, row):
    amounts, cohorts = {}, {}
    for name, group in model.groups.items():
        column = group.number if name in spelling.variables else f"mass_{name}"
        column = column if column in row else "mass"  # that of the only species
        amounts[group.number] = row[column], row[f"{column}_error"]
        cohorts[name] = np.zeros(1), np.array([row[column]])
        if group.is_structured:
            amounts[group.weighted] = row[group.weighted], row[f"{group.weighted}_error"]
            measure = found.equilibrium(number, species=name)
            measure = measure.marginal(STATE) if isinstance(measure, parspm.JointMeasure) else measure
            cohorts[name] = measure.positions, measure.masses
    stable = None if pd.isna(row["stable"]) else bool(row["stable"])
    return State(amounts, stable, complex(row["leading"], row["frequency"]), row["leading_error"], cohorts)
