"""Runs whose end is easily misjudged: chaos, slow passages, and oscillations that hardly change."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parspm
from parspm.studies.stationary.rest import rest_of
from parspm.studies.stationary.signals import Signals


def test_the_jumps_of_a_cohort_that_divides_are_no_ripple():
    model = parspm.Model(
        domain=[0, 2],
        growth=1,
        mortality="N",
        integrals={"N": "1"},
        initial={"positions": [0], "masses": [1]},
        transfers=[{"when": "x >= 1", "count": 2, "at": 0}],
    )
    solution = end(model, 60, dt=0.003)
    assert (solution["state"], solution["period"]) == ("periodic", pytest.approx(1, rel=1e-3))


def driven(parameters=None, **rates):
    """One cohort that stays as it is, in an environment with these rates and initial values."""
    environment = {name: {"rate": rate, "initial": initial} for name, (rate, initial) in rates.items()}
    initial = {"positions": [0.5], "masses": [1]}
    return parspm.Model(parameters=parameters, domain=[0, 1], initial=initial, environment=environment)


def end(model, t_end, dt=0.02, stationary=None, **parameters):
    return parspm.solve(model, parameters=parameters, t_end=t_end, dt=dt, stationary=stationary or {})


ROSSLER = driven({"c": 4}, u=("-v - w", 1), v=("u + 0.1*v", 1), w=("0.1 + w*(u - c)", 0.1))


@pytest.mark.parametrize(("c", "turns"), [(4, 1), (5.3, 1), (5.5, 2), (6, 2), (8.5, 4), (12, 3)])
def test_true_period_doubling(c, turns):
    solution = end(ROSSLER, 3000, c=c)
    assert (solution["state"], solution["period"]) == ("periodic", pytest.approx(6.04 * turns, rel=0.015))


@pytest.mark.parametrize("t_end", [200, 500, 1000, 3000])
@pytest.mark.parametrize("c", [9, 13, 18])
def test_chaos_is_unsettled(c, t_end):
    assert end(ROSSLER, t_end, c=c)["state"] == "unsettled"


@pytest.mark.parametrize(("c", "t_end"), [(9, 200), (9, 1000), (18, 1000)])
def test_chaos_that_nearly_repeats_for_a_while_is_irregular(c, t_end):
    assert end(ROSSLER, t_end, c=c)["reason"] == "irregular"


def test_a_narrow_band_of_chaos_is_no_long_cycle():
    assert end(ROSSLER, 270, dt=0.076, c=8.766)["state"] == "unsettled"


@pytest.mark.parametrize(("c", "t_end", "dt", "turns"), [(5.037, 270, 0.083, 1), (7.306, 160, 0.044, 2)])
def test_a_cycle_that_was_only_just_reached_is_not_irregular(c, t_end, dt, turns):
    assert end(ROSSLER, t_end, dt, c=c)["period"] == pytest.approx(6.04 * turns, rel=0.015)


TIDES = driven({"first": 0.3, "second": 0}, u=("1 - u + first*sin(2*pi*t) + second*sin(2*pi*sqrt(2)*t)", 1))


@pytest.mark.parametrize(("first", "second"), [(0.3, 0.3), (0.3, 1e-3), (1e-3, 1e-3)])
@pytest.mark.parametrize("t_end", [50, 400])
def test_two_forcings_with_no_common_period_are_irregular(first, second, t_end):
    solution = end(TIDES, t_end, first=first, second=second)
    assert (solution["state"], solution["reason"]) == ("unsettled", "irregular")


@pytest.mark.parametrize("first", [0.3, 1e-5])
def test_a_cycle_has_each_scalars_mean_and_range(first):
    solution, amplitude = end(TIDES, 60, dt=0.01, first=first), first / math.hypot(1, 2 * math.pi)
    assert solution["period"] == pytest.approx(1, rel=1e-6)
    found = [solution[f"u_{kind}"] - 1 for kind in ("min", "mean", "max")]
    assert found == pytest.approx([-amplitude, 0, amplitude], abs=1e-3 * amplitude)
    assert [solution[name] for name in ("mass_min", "mass_mean", "mean_max")] == pytest.approx([1, 1, 0.5])
    assert math.isnan(end(TIDES, 60, first=0)["u_mean"])


VOLTERRA = driven({"start": 2, "damping": 0}, u=("u*(1 - v - damping*(u - 1))", "start"), v=("v*(u - 1)", 1))


@pytest.mark.parametrize("start", [1.001, 3])
def test_a_neutral_cycle(start):
    def slope(_, y):
        return [y[0] * (1 - y[1]), y[1] * (y[0] - 1)]

    crossings = solve_ivp(slope, (0, 20), [start, 1], rtol=1e-11, atol=1e-13, events=lambda _, y: y[0] - 1).t_events[0]
    solution = end(VOLTERRA, 100, dt=0.01, start=start)
    assert (solution["state"], solution["period"]) == ("periodic", pytest.approx(crossings[2] - crossings[0], rel=1e-4))
    assert end(VOLTERRA, 10, dt=0.01, start=start)["state"] == "unsettled"


@pytest.mark.parametrize("stationary", [{}, {"tolerance": 1e-7}])
@pytest.mark.parametrize(("damping", "t_end"), [(0.003, 200), (0.02, 100), (0.2, 30), (3, 8)])
def test_the_t_end_that_is_suggested_would_do(damping, t_end, stationary):
    solution = end(VOLTERRA, t_end, stationary=stationary, damping=damping)
    assert (solution["state"], solution["reason"], solution.message) == ("unsettled", "decaying", "")
    assert end(VOLTERRA, solution["t_needed"], stationary=stationary, damping=damping)["state"] == "stationary"
    assert end(VOLTERRA, solution["t_needed"] / 4, stationary=stationary, damping=damping)["state"] == "unsettled"


@pytest.mark.parametrize(("start", "damping", "t_end"), [(1.0004, 1.1e-3, 89), (1.0004, -6e-4, 67), (2, 5e-5, 5000)])
def test_an_oscillation_that_changes_very_slowly_is_no_cycle(start, damping, t_end):
    assert end(VOLTERRA, t_end, start=start, damping=damping)["state"] == "unsettled"


def test_a_tiny_oscillation_that_grows_is_not_stationary():
    assert end(VOLTERRA, 200, start=1 + 1e-7, damping=-0.02)["reason"] == "growing"


FOLD = driven({"gap": 1e-4}, u=("gap + (u - 10)^2*(12 - u)", 9))


@pytest.mark.parametrize(("gap", "t_end"), [(1e-4, 80), (1e-4, 110), (1e-4, 160), (1e-6, 800), (1e-6, 1500)])
def test_the_slow_passage_where_a_fold_was_is_not_stationary(gap, t_end):
    assert end(FOLD, t_end, gap=gap)["state"] == "unsettled"


SADDLE = driven({"start": 1e-12}, u=("(u - 1)*(2 - u)/10", "1 + start"), v=("1 - v", 3))


@pytest.mark.parametrize(("t_end", "state"), [(100, "unsettled"), (200, "unsettled"), (1000, "stationary")])
def test_a_stay_near_a_saddle_is_not_stationary(t_end, state):
    assert end(SADDLE, t_end)["state"] == state


def test_a_departure_from_a_saddle_shows_as_soon_as_it_exceeds_the_approach():
    model = driven(u=("v - 1", 1.001), v=("u - 1", 0.999 + 1e-10))
    assert end(model, 11, dt=0.01)["reason"] == "growing"


def test_a_plateau_as_long_as_an_earlier_one_is_too_short_to_judge():
    assert end(SADDLE, 300, dt=0.05, start=6.2e-9)["reason"] == "short"


@pytest.mark.parametrize("t_end", [30, 300])
def test_a_long_transient_that_looks_flat(t_end):
    assert end(driven(u=("1e-5*(2 - u)", 1), v=("1 - v", 3)), t_end)["state"] == "unsettled"


def test_a_travelling_wave_is_not_stationary():
    model = parspm.Model(domain=[0, "inf"], growth=1, initial={"density": 1, "support": [0, 1]})
    assert end(model, 1e4, dt=1)["reason"] == "drifting"


RENEWAL = parspm.Model(
    parameters={"k": 1, "inflow": 0, "b": 2, "time": 1, "size": 1, "shift": 0},
    domain=["shift", "inf"],
    growth="size/time",
    mortality="(1 + k*N)/time",
    initial={"positions": ["shift + size"], "masses": [1]},
    integrals={"N": "1"},
    births=[{"rate": "b/time", "at": "shift"}],
    immigration=[{"rate": "inflow/time", "at": "shift"}],
)


@pytest.mark.parametrize(
    ("parameters", "t_end", "state"),
    [
        ({"k": 1e-20}, 30, "unsettled"),
        ({"k": 0}, 30, "exponential"),
        ({"b": 0.5, "inflow": 1e-20}, 60, "unsettled"),
        ({"b": 0.5}, 60, "extinct"),
    ],
)
def test_growth_or_decline_that_something_will_end_has_not_settled(parameters, t_end, state):
    assert end(RENEWAL, t_end, **parameters)["state"] == state


@pytest.mark.parametrize(("t_end", "state"), [(2, "unsettled"), (4, "stationary"), (40, "stationary")])
@pytest.mark.parametrize(("time", "size", "shift"), [(1e-9, 1e9, 0), (1e9, 1e-9, 0), (1, 1, -1e4)])
def test_units_and_a_shift_change_nothing(time, size, shift, t_end, state):
    usual, other = end(RENEWAL, t_end), end(RENEWAL, t_end * time, dt=0.02 * time, time=time, size=size, shift=shift)
    assert usual["state"] == other["state"] == state
    assert other.scalars.get("reason") == usual.scalars.get("reason")
    np.testing.assert_allclose(other["settling_time"] / time, usual["settling_time"], rtol=1e-3)


def test_the_newer_columns_give_way_to_the_users_names():
    model = driven({"t_needed": 1, "reason": 1}, u=("t_needed - u + sin(reason*t)", 1), u_max=("7 - u_max", 7))
    job = {**model, "solver": {"dt": 0.05, "t_end": 200}, "sweep": {"reason": [2]}, "stationary": {}}
    row = parspm.run(job, workers=1).table().iloc[0]
    assert (row["state"], row["reason"], row["u_max"]) == ("periodic", 2, 7)
    assert row["u_min"] == pytest.approx(1 - 5**-0.5, rel=1e-3)


@pytest.mark.parametrize("t_end", [400, 3000])
def test_a_sharp_cycle_in_a_long_run_of_short_steps(t_end):
    """Van der Pol's oscillator with μ = 10."""
    solution = end(driven(u=("10*(u - u^3/3 - v)", 2), v=("u/10", 0)), t_end, dt=0.004)
    assert (solution["state"], solution["period"]) == ("periodic", pytest.approx(19.078, rel=1e-3))
    assert solution["settling_time"] < 20


def test_a_cycle_has_not_settled_while_the_run_is_inside_it():
    """The radius obeys r' = r(1 - r²)/10. It is within 2% of the diameter from 1 once it is 0.96."""
    model = driven(u=("u*(1 - u^2 - v^2)/10 - v", 0.01), v=("v*(1 - u^2 - v^2)/10 + u", 0))
    within = [5 * math.log((1e4 - 1) / (radius**-2 - 1)) for radius in (0.96, 0.99)]
    assert within[0] < end(model, 1000)["settling_time"] < within[1]


def test_blowflies_settle_later_than_they_come_within_the_cycles_range():
    model = parspm.Model(
        domain=[0, "inf"],
        growth=1,
        mortality="where(x > 15, 0.175, 0)",
        initial={"positions": [16], "masses": [100]},
        integrals={"A": "x > 15"},
        births=[{"rate": "where(x > 15, 8*exp(-A/500), 0)", "at": 0}],
    )
    solution = end(model, 500, dt=0.1)
    assert solution["state"] == "periodic"
    assert 45 < solution["settling_time"] < 90


@pytest.mark.parametrize("dt", [0.01, 0.013])
def test_the_extremes_of_a_cycle_do_not_overshoot_a_corner(dt):
    solution = end(driven(u=("where(t - floor(t) < 0.3, 1, 0) - u", 0)), 40, dt=dt)
    high = math.expm1(-0.3) / math.expm1(-1)
    low = high * math.exp(-0.7)
    assert low - 2e-5 < solution["u_min"] < low + 0.3 * dt
    assert high - 0.7 * dt < solution["u_max"] < high + 2e-5


@pytest.mark.parametrize(
    ("jolt", "grows", "reason"), [(2e-5, False, ""), (0, False, "irregular"), (2e-5, True, "growing")]
)
def test_a_slight_change_of_step_may_stir_a_run_by_its_whole_error(jolt, grows, reason):
    times = np.linspace(0, 100, 20001)
    late = np.maximum(times - 85, 0)
    size = np.exp((times - 100) / 10) if grows else late**4 * np.exp(-late) / 5
    values = 5e-6 * size[None] * np.sin(2 * times)
    signals = Signals(times, np.arange(len(times)), values, 0, 2e-5, 1e-7, jolt, np.ones(1), values[:0])
    assert rest_of(signals, is_forced=False).reason == reason


def test_an_equilibrium_with_a_size_threshold_is_stationary_with_chosen_steps():
    model = parspm.Model(
        domain=[0.8, 3.5],
        define={"f": "F/(0.16 + F)"},
        growth="0.15*max(3.5*f - x, 0)",
        mortality=0.1,
        initial={"positions": [0.8], "masses": [1]},
        integrals={"area": "x^2"},
        births=[{"rate": "where(x > 2, 0.1*f*x^2, 0)", "at": 0.8}],
        environment={"F": {"rate": "0.5*(1 - F) - 0.007*f*area", "initial": 1}},
    )
    assert parspm.solve(model, t_end=1150, stationary={})["state"] == "stationary"


def test_growth_and_fragmentation_is_exponential_with_chosen_steps():
    births = [{"rate": "2*x", "kernel": "1", "support": [0, "x"]}]
    initial = {"positions": [2], "masses": [1]}
    model = parspm.Model(domain=[0, "inf"], growth=1, mortality="x", initial=initial, births=births)
    assert parspm.solve(model, t_end=30, effort=1e8, stationary={})["state"] == "exponential"


def test_a_trait_that_is_an_atom_keeps_its_place_near_the_end_of_the_domain():
    traits = np.linspace(0.02, 0.98, 25).tolist()
    initial = {"positions": traits, "masses": [1] * 25}
    model = parspm.Model(domain=[0, 1], mortality="N - x", initial=initial, integrals={"N": "1"})
    job = {**model, "solver": {"dt": 0.02, "t_end": 500}, "stationary": {}}
    assert parspm.run(job, workers=1).peaks(0).positions == pytest.approx([0.98])


def test_the_residual_of_a_fast_oscillation_counts_every_swing():
    """Its amplitude is exp(-t/200)/10 and its frequency 1, so its mean speed is 2/π of that amplitude."""
    model = driven(u=("(1 - u)/200 - (v - 1)", 1.1), v=("(1 - v)/200 + (u - 1)", 1))
    assert end(model, 1000)["residual"] == pytest.approx(0.2 / math.pi * math.exp(-1000 * 31 / 32 / 200), rel=0.25)
