"""Check stationary states with the simulator, which shares only the formulas with the direct solver.

Each state is simulated as it is and after a nudge. Whatever seems to contradict it is simulated again, more finely and
for longer, and counts only if it persists.
"""

import enum
import math
from dataclasses import dataclass

import numpy as np

import parspm
from reference.composed.answers import State, scale_of
from reference.composed.rendering import INITIAL, job_of
from reference.composed.rewrites import plain

#: A nudge changes each group by about this share, and gives an absent one this many members.
NUDGE, NEWCOMERS = 1e-3, 1e-5
#: The nudge is spread over so many states in [0, L], so that absent traits are tried too.
NUDGED_STATES = 24
#: A run has left a state once it is so many nudges away, and has returned if it ends within so many.
LEFT, RETURNED = 100, 0.1
#: A run lasts for so many e-foldings of the leading mode, within these times. Rates are of order 1.
FOLDS, SHORTEST, LONGEST = 8, 20, 120
#: Amounts must keep within this share for so long, beyond the difference that a finer simulation makes.
DRIFT, DRIFT_TIME = 2e-3, 2
#: A run with everyone present has settled if it changes by less than this share in its last quarter. It must then
#: be within this share of a state.
SETTLED, NEAR = 1e-4, 0.05


@dataclass(frozen=True)
class Resolution:
    dt: float
    particles: int
    duration: float  # as a multiple of the usual one


COARSE, FINE = Resolution(0.05, 64, 1), Resolution(0.0125, 128, 2)


class Fate(enum.Enum):
    RETURNS = "returns"
    LEAVES = "leaves"
    LINGERS = "neither returns nor leaves"


def can_simulate(model):
    """The simulator has no threshold on a state that diffuses."""
    return not any(group.diffusion and model.has_threshold(group) for group in model.groups.values())


def _series(model, cohorts, t_end, resolution):
    """Simulate the plain spelling from these cohorts, and return each N and W at equal intervals."""
    job, variables = job_of(model, plain(model)), plain(model).variables
    for name, (positions, masses) in cohorts.items():
        if name in variables:
            job["model"]["environment"][f"N_{name}"]["initial"] = float(masses.sum())
        else:
            job["model"]["species"][name]["initial"] = {"positions": positions, "masses": masses}
    settings = {"dt": resolution.dt, "particles": resolution.particles, "t_end": t_end}
    series = parspm.solve(parspm.Model(parameters=job["parameters"], **job["model"]), **settings).series
    columns = {}
    for name, group in model.groups.items():
        column = group.number if name in variables else f"mass_{name}"
        columns[group.number] = series[column if column in series else "mass"]
        if group.is_structured:
            columns[group.weighted] = series[group.weighted]
    return {name: np.interp(np.linspace(0, t_end, 201), series["t"], values) for name, values in columns.items()}


def nudged_cohorts(model, state, size=1):
    """Add a little to every group, and then restore each conserved total.

    With `size` 0 the additions are empty. All runs thus start in the same form, and share their compiled code.
    """
    cohorts, length = {}, model.parameters["L"]
    for k, (name, group) in enumerate(model.groups.items()):
        positions, masses = state.cohorts[name]
        positions = np.clip(positions, 0, length if group.is_bounded else math.inf)
        added = (np.arange(NUDGED_STATES) + 0.5) / NUDGED_STATES * length if group.is_structured else np.zeros(1)
        # The shares differ, since restoring a total would undo a nudge in proportion.
        number = size * max(NUDGE * masses.sum() / (1 + k), NEWCOMERS)
        shares = np.full(len(added), number / len(added))
        cohorts[name] = np.concatenate([positions, added]), np.concatenate([np.maximum(masses, 0), shares])
    for names in model.closed:
        factor = model.parameters[f"total_{names[0]}"] / sum(cohorts[name][1].sum() for name in names)
        cohorts |= {name: (cohorts[name][0], factor * cohorts[name][1]) for name in names}
    return cohorts


def fate_of(state, resting, nudged):
    """Say what the nudged run does. It is measured from the resting run, which has the same error of discretisation.

    That error may drive both runs from an unstable state, so a run has also left if it ends far from the state.
    """
    farthest, in_the_end = [], []
    for name, (value, _) in state.amounts.items():
        nudge, last_quarter = max(NUDGE * value, NEWCOMERS), slice(-len(nudged[name]) // 4, None)
        apart, away = np.abs(nudged[name] - resting[name]) / nudge, np.abs(nudged[name] - value) / nudge
        farthest += [apart.max(), away[last_quarter].max()]
        in_the_end.append(apart[last_quarter].max())
    if max(farthest) > LEFT:
        return Fate.LEAVES
    return Fate.RETURNS if max(in_the_end) < RETURNED else Fate.LINGERS


def _drifts(model, state, resolution):
    series = _series(model, nudged_cohorts(model, state, 0), DRIFT_TIME, resolution)
    return np.array([(series[name][-1] - value) / scale_of(value) for name, (value, _) in state.amounts.items()])


def _total_fault(model, state):
    for names in model.closed:
        total, initial = sum(state.amounts[f"N_{name}"][0] for name in names), model.parameters[f"total_{names[0]}"]
        if not abs(total - initial) <= DRIFT * initial:
            return f"{state} has a total of {total:.6g} in {' and '.join(names)}, which start with {initial}"
    return ""


def _stationarity_fault(model, state):
    coarse = _drifts(model, state, COARSE)
    if np.abs(coarse).max() <= DRIFT:
        return ""
    fine = _drifts(model, state, FINE)
    if np.abs(fine).max() <= DRIFT + np.abs(fine - coarse).max():
        return ""
    return f"{state} is not stationary: it changes by {np.abs(fine).max():.2%} in a time of {DRIFT_TIME}"


def check_state(model, state):
    """Return a sentence if the simulator contradicts the state, and whether it confirms the state's stability."""
    if fault := _total_fault(model, state) or _stationarity_fault(model, state):
        return fault, False
    if state.stable is None:
        return "", False
    expected = Fate.RETURNS if state.stable else Fate.LEAVES
    needed = FOLDS / abs(state.leading.real) if abs(state.leading.real) > 0 else SHORTEST
    for resolution in (COARSE, FINE):
        t_end = resolution.duration * math.ceil(min(max(needed, SHORTEST), LONGEST))
        runs = (_series(model, nudged_cohorts(model, state, size), t_end, resolution) for size in (0, 1))
        if (fate := fate_of(state, *runs)) is expected:
            return "", True
    if fate is Fate.LINGERS and needed > LONGEST:
        return "", False
    claim = f"{'stable' if state.stable else 'unstable'}, with leading {state.leading:.4g}"
    return f"{state} is called {claim}, but a nudged run {fate.value} by t = {t_end}", False


def missed_attractor(model, states):
    """Return a sentence if a run with everyone present settles far from all the states, so that one is missing."""
    nobody = State({}, None, cohorts=dict.fromkeys(model.groups, (np.zeros(0), np.zeros(0))))
    everyone = nudged_cohorts(model, nobody, INITIAL / NEWCOMERS)
    for resolution in (COARSE, FINE):
        series = _series(model, everyone, LONGEST, resolution)
        end = {name: values[-1] for name, values in series.items()}
        if any(np.ptp(values[-len(values) // 4 :]) > SETTLED * scale_of(values[-1]) for values in series.values()):
            return ""
        for state in states:
            if all(abs(end[name] - value) <= NEAR * max(value, NEAR) for name, (value, _) in state.amounts.items()):
                return ""
    return "a run settles at no state that was found: " + ", ".join(f"{name} = {x:.5g}" for name, x in end.items())
