"""Solve a case of `equilibria.py`, and compare each state, eigenvalue and special point with the truth."""

import copy
import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import parspm
from reference.bars import in_bars

#: The manual gives this as the default of `equilibria.tolerance`.
DEFAULT_TOLERANCE = 1e-8
#: The truth's own results, and its eigenvalues, may be off by these shares of their size.
SLACK, EIGENVALUE_SLACK = 1e-11, 1e-9
#: The manual promises no tolerance for an eigenvalue, so this share of its size is asked for.
EIGENVALUE_TOLERANCE = 1e-3
#: The death rate of the oldest cohorts may stand for the leading eigenvalue, with a bar of up to this share of it.
OLD_AGE_TOLERANCE = 0.2


@dataclass
class Score:
    """The numbers of states and special points that were judged, and a sentence about each fault.

    A value is `wrong` if its bar does not cover the truth, where a bar counts only as far as the tolerance. A bar
    beyond the tolerance is `too_wide`, even if its value is right.
    """

    states: int = 0
    special: int = 0
    wrong: list[str] = field(default_factory=list)
    too_wide: list[str] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)
    message: str = ""


def _tolerance(case):
    return case.tolerance or DEFAULT_TOLERANCE


def _rate_scale(case, rate):
    """A rate may pass through 0, so it is measured against at least one over the case's unit of time."""
    return max(abs(rate), 1 / case.parameters["T"])


def _widest_bar(case, name, value):
    return _tolerance(case) * (_rate_scale(case, value) if name == "growth_rate" else abs(value))


def _bar(row, name):
    """The number of peaks is exact, and has no bar."""
    return 0.0 if name == "peaks" else row[f"{name}_error"]


def _bars_off(row, state, case):
    """Return the largest error of the row's results, in error bars."""
    return max(
        in_bars(row[name] - value, _bar(row, name), _widest_bar(case, name, value), SLACK * abs(value))
        for name, value in state.results.items()
    )


def _judge_state(row, truths, case, where, score):
    """Judge the row against the nearest of the true states, and return that state."""
    state = min(truths, key=lambda state: _bars_off(row, state, case))
    score.states += 1
    if (bars := _bars_off(row, state, case)) > 1:
        found = {name: row[name] for name in state.results}
        score.wrong.append(f"{where}: {found} is {bars:.2g} bars from {state.results}")
        return state
    for name, value in state.results.items():
        if (bar := _bar(row, name)) > (widest := _widest_bar(case, name, value)):
            score.too_wide.append(f"{where}: the bar of {name} is {bar:.2g}, and its tolerance {widest:.2g}")
    if pd.isna(row["stable"]):
        score.missed.append(f"{where}: the stability of {state.results}")
    elif row["stable"] != (state.leading.real < 0):
        score.wrong.append(f"{where}: stable = {row['stable']}, but the leading eigenvalue is {state.leading}")
    elif state.is_exact:
        _judge_eigenvalue(row, state.leading, case, where, score)
    return state


def _judge_eigenvalue(row, true, case, where, score):
    found, bar = complex(row["leading"], row["frequency"]), row["leading_error"]
    difference, widest = abs(found - true), EIGENVALUE_TOLERANCE * _rate_scale(case, true)
    may_be_old_age = found.real < 0 and found.imag == 0 and bar > EIGENVALUE_TOLERANCE * abs(found)
    if may_be_old_age:  # then only the real part is claimed
        difference, widest = found.real - true.real, max(widest, OLD_AGE_TOLERANCE * abs(true.real))
    if in_bars(difference, bar, widest, EIGENVALUE_SLACK * abs(true)) > 1:
        score.wrong.append(f"{where}: the leading eigenvalue is {true}, not {found} ± {bar:.1g}")
    elif bar > widest:
        score.too_wide.append(f"{where}: the leading eigenvalue {found} has a bar of {bar:.2g}")


def _judge_special(found, case, score):
    """The place of a special point is measured against its size or the length of the range, whichever is larger."""
    left = list(case.special)
    for row in found.to_dict("records"):
        score.special += 1
        place, bar = row["p"], row["p_error"]
        widest = _tolerance(case) * max(abs(place), case.span[1] - case.span[0])
        same = [(kind, p) for kind, p in left if kind == row["type"] and in_bars(place - p, bar, widest, SLACK) <= 1]
        if not same:
            score.wrong.append(f"{row['type']} at {place!r} ± {bar:.1g} is not among {case.special}")
            continue
        left.remove(same[0])
        if bar > widest:
            score.too_wide.append(f"{row['type']} at {place!r}: its bar is {bar:.2g}, and its tolerance {widest:.2g}")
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
    """Solve the case, as a whole diagram if it `follows` the parameter, and judge what was found."""
    return judged(parspm.run(case.job(follows), backend="serial"), case, follows)


def judged(found, case, follows):
    score, states = Score(message=found.column("message")[0]), found.equilibria()
    rows = states.to_dict("records")
    if not rows:
        score.missed.append("everything")
    elif follows:
        for row in rows:
            _judge_state(row, case.states(row["p"]), case, f"p = {row['p']!r}", score)
        _judge_special(found.bifurcations(), case, score)
        _judge_coverage(states, found, case, score)
    else:
        truths = case.states(case.parameters["p"])
        matched = [_judge_state(row, truths, case, f"row {k}", score) for k, row in enumerate(rows)]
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
            x, m = np.linspace(*np.clip(measure.domain, -1, 1), 41), np.full(41, size * unit / 41)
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
