"""Solve a case of `equilibria.py`, and compare each state, eigenvalue and special point with the truth."""

import copy
import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import parspm

# What the truth itself may be off by, relative to its size.
SLACK = 1e-11


@dataclass
class Score:
    states: int = 0
    special: int = 0
    wrong: list[str] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)
    message: str = ""


def _miss(row, state):
    """The largest error, in error bars."""
    misses = [0.0]
    for name, value in state.results.items():
        if error := abs(row[name] - value):
            misses.append(error / (row.get(f"{name}_error", 0) + SLACK * abs(value) + 1e-300))
    return math.inf if any(map(math.isnan, misses)) else max(misses)


def _judge_state(row, truths, where, score):
    state = min(truths, key=lambda state: _miss(row, state))
    score.states += 1
    if _miss(row, state) > 1:
        found = {name: row[name] for name in state.results}
        score.wrong.append(f"{where}: {found} is {_miss(row, state):.2g} bars from {state.results}")
    elif pd.isna(row["stable"]):
        score.missed.append(f"{where}: the stability of {state.results}")
    elif row["stable"] != (state.leading.real < 0):
        score.wrong.append(f"{where}: stable = {row['stable']}, but the leading eigenvalue is {state.leading}")
    elif state.is_exact:
        found, bar = complex(row["leading"], row["frequency"]), row["leading_error"] + 1e-9 * abs(state.leading)
        is_a_root = row["leading_error"] < 1e-3 * abs(row["leading"])
        if not abs(found - state.leading if is_a_root else found.real - state.leading.real) <= 2 * bar:
            score.wrong.append(f"{where}: the leading eigenvalue is {state.leading}, not {found} ± {bar:.1g}")
    return state


def _judge_special(found, case, score):
    left = list(case.special)
    for row in found.to_dict("records"):
        score.special += 1
        same = [(kind, p) for kind, p in left if kind == row["type"] and abs(p - row["p"]) <= row["p_error"] + SLACK]
        if same:
            left.remove(same[0])
        else:
            score.wrong.append(f"{row['type']} at {row['p']!r} ± {row['p_error']:.1g} is not among {case.special}")
    score.missed += [f"{kind} at {p}" for kind, p in left]


def _judge_coverage(states, found, case, score):
    """As many branches must pass the case's own parameter as there are states."""
    p, order, passing = case.parameters["p"], found.rows_of("branch_points"), 0
    places = pd.concat([states["p"], found.bifurcations()["p"]], ignore_index=True)
    order["p"] = places[order["equilibrium"].fillna(order["bifurcation"] + len(states)).to_numpy(int)].to_numpy()
    for _, branch in order.groupby("branch"):
        above = (branch["p"] > p).to_numpy()
        passing += (above[1:] != above[:-1]).sum()
    if passing != len(case.states(p)):
        text = f"p = {p}: {passing} branches for {len(case.states(p))} states"
        (score.missed if passing < len(case.states(p)) else score.wrong).append(text)


def scored(case, follows):
    found = parspm.run(case.job(follows), backend="serial")
    score, states = Score(message=found.column("message")[0]), found.equilibria()
    if not len(states):
        score.missed.append("everything")
    elif follows:
        for row in states.to_dict("records"):
            _judge_state(row, case.states(row["p"]), f"p = {row['p']!r}", score)
        _judge_special(found.bifurcations(), case, score)
        _judge_coverage(states, found, case, score)
    else:
        truths = case.states(case.parameters["p"])
        matched = [_judge_state(row, truths, f"row {k}", score) for k, row in enumerate(states.to_dict("records"))]
        score.missed += [f"the state {state.results}" for state in truths if state not in matched]
        score.wrong += [f"{state.results} is given twice" for state in truths if matched.count(state) > 1]
    return score


def _started_at(job, found, number, size):
    """The model from one of its states, with every amount changed by about `size`, and newcomers where it has none."""
    model, row, unit = copy.deepcopy(job["model"]), found.equilibria().iloc[number], job["parameters"].get("M", 1)
    for k, (name, species) in enumerate(model.get("species", {None: model}).items()):
        measure = found.equilibrium(number, species=name)
        x, m = measure.positions, measure.masses * (1 + size * (1 + k + np.linspace(0, 1, len(measure))))
        if x.ndim > 1:
            x, m = (x, m) if len(x) else (np.full((1, len(measure.states)), 0.5), np.array([size * unit]))
            x = [dict(zip(measure.states, row, strict=True)) for row in x.tolist()]
        elif not len(x):
            x, m = np.linspace(max(measure.domain[0], -1), 1, 41), np.full(41, size * unit / 41)
        species["initial"] = {"positions": x, "masses": m}
    for name, variable in model.get("environment", {}).items():
        variable["initial"] = row[name] * (1 - size) or size * unit
    return parspm.Model(parameters=job["parameters"], **model)


def nudged(case):
    """For each state with one leading eigenvalue: that, and the exponent seen in a simulation."""
    found = parspm.run(job := case.job(follows=False), backend="serial")
    states = found.equilibria().query("leading_error < 1e-3*abs(leading) and growth_rate == 0")
    return [(complex(row.leading, row.frequency), nudged_rate(job, found, row.Index)) for row in states.itertuples()]


def _fitted_factor(change, oscillates):
    """By which each sample follows from the one before."""
    if not oscillates:
        return change[1:] @ change[:-1] / (change[:-1] @ change[:-1])
    weights = np.linalg.lstsq(np.column_stack([change[1:-1], change[:-2]]), change[2:])[0]
    return max(np.roots([1, *-weights]), key=abs)


def nudged_rate(job, found, number, steps=600):
    """The largest exponent with which a small change of a state grows in a simulation, in the run's last third."""
    row = found.equilibria().iloc[number]
    leading = complex(row["leading"], row["frequency"])
    folds, size = (20, 1e-14) if not row["mass"] else (10, 1e-3) if leading.real < 0 else (7, 1e-8)
    t_end = min(folds / abs(leading.real), 50 / abs(leading))
    settings = {"dt": t_end / steps, "t_end": t_end, "particles": 400, "output": {"samples": 60}}
    one, other = (parspm.solve(_started_at(job, found, number, k * size), **settings).series for k in (1, 2))
    names = [name for name in one if name.startswith("mass") or name in job["model"].get("environment", {})]
    if row["peaks"] > 1 and found.equilibrium(number).atomic:
        names.append("mean")  # one peak may gain what another loses
    changes = {name: (other[name] - one[name])[-21:] for name in names}
    seen = [change for name, change in changes.items() if np.abs(change).max() > 1e-11 * np.abs(one[name][-21:]).max()]
    factor = max((_fitted_factor(change, leading.imag) for change in seen), key=abs, default=math.nan)
    rate = np.log(complex(factor)) / (t_end / 60)
    return complex(rate.real, abs(rate.imag))
