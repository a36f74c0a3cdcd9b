"""Verdicts over the period of pulses and seasons, and with several states."""

import math

import numpy as np
import pytest

import parspm
from parspm.studies.stationary.forcing import common_period

# Just before each pulse, the mass follows Ricker's map N exp(r (1 - k N)). The second pulse changes nothing.
RICKER = parspm.Model(
    parameters={"r": 1.5, "k": 1, "start": 0.3, "stop": 1e9, "other": 1, "season": 0, "turn": 1, "inflow": 0},
    domain=[0, 1],
    mortality="1 + season*sin(2*pi*t/turn)",
    initial={"positions": [0.5], "masses": ["start*exp(0.5)"]},
    integrals={"N": "1"},
    immigration=[{"rate": "inflow", "at": 0.5}],
    pulses=[
        {
            "times": {"start": 0.5, "every": 1, "stop": "stop"},
            "survival": 0,
            "births": [{"count": "exp(1 + r*(1 - k*N))", "at": 0.5}],
        },
        {"times": {"start": 0.25, "every": "other", "stop": "stop"}, "survival": 1},
    ],
)


def end(model, t_end, dt=0.1, **parameters):
    return parspm.solve(model, parameters=parameters, t_end=t_end, dt=dt, stationary={})


def ricker_masses(r, pulses):
    """Return the mass just before each of the first pulses."""
    masses = [0.3]
    while len(masses) < pulses:
        masses.append(masses[-1] * math.exp(r * (1 - masses[-1])))
    return np.array(masses)


def orbit(r):
    """The cycle of Ricker's map, or nothing if it has none of up to 16 points."""
    late = ricker_masses(r, 20_000)[-64:]
    return next((late[-k:] for k in range(1, 17) if np.abs(late[k:] - late[:-k]).max() < 1e-7), late[:0])


@pytest.mark.parametrize("dt", [0.1, 0.07])
@pytest.mark.parametrize(("r", "period"), [(0.5, 1), (1.9, 1), (2.02, 2), (2.6, 4), (2.67, 8), (3.12, 3)])
def test_pulsed_period_doubling(r, period, dt):
    solution, before = end(RICKER, 400, dt, r=r), orbit(r)
    assert (solution["state"], solution["period"], solution["growth_per_period"]) == ("periodic", period, 1)
    found = [solution[f"mass_{kind}"] for kind in ("min", "mean", "max")]
    assert found == pytest.approx([before.min(), before.mean() * (math.e - 1), before.max() * math.e], rel=1e-5)


def has_settled(r, t_end):
    """Whether the second half of the run has six turns, all within 0.1% of the cycle."""
    cycle, late = orbit(r), ricker_masses(r, t_end)[t_end // 2 :]
    return 0 < 6 * len(cycle) <= len(late) and np.abs(late[:, None] / cycle - 1).min(axis=1).max() < 1e-3


@pytest.mark.parametrize(("t_end", "periods"), [(40, {2, 4}), (300, {1, 2, 3, 4, 8})])
def test_on_the_way_to_chaos_settled_cycles_are_found_and_no_verdict_is_wrong(t_end, periods):
    found = set()
    for r in np.linspace(1.9, 3.3, 36):
        solution = end(RICKER, t_end, 0.25, r=r)
        if has_settled(r, t_end) or solution["state"] != "unsettled":
            assert (solution["state"], solution["period"]) == ("periodic", len(orbit(r))), r
            found.add(solution["period"])
    assert found >= periods


@pytest.mark.parametrize(
    ("parameters", "t_end", "reason"),
    [
        ({"r": 2.8}, 300, "irregular"),
        ({"r": 1.99}, 100, "decaying"),
        ({"r": 2.1, "start": 1 + 1e-9}, 80, "growing"),
        ({"r": 0.5, "k": 1e-30}, 40, "growing"),
        ({"other": 30}, 100, "short"),
    ],
)
def test_why_a_pulsed_run_is_unsettled(parameters, t_end, reason):
    solution = end(RICKER, t_end, **parameters)
    assert (solution["state"], solution["reason"]) == ("unsettled", reason)
    assert math.isnan(solution["growth_per_period"])


@pytest.mark.parametrize(("parameters", "period"), [({"other": 1.5}, 3), ({"season": 0.3, "turn": 0.4}, 2)])
def test_the_forcing_period_is_common_to_pulses_and_seasons(parameters, period):
    assert end(RICKER, 90, 0.02, **parameters)["period"] == pytest.approx(period)


def test_pulses_and_seasons_with_no_common_period_are_unsettled():
    assert end(RICKER, 90, season=0.3, turn=math.sqrt(2))["state"] == "unsettled"
    assert math.isnan(common_period([1, math.sqrt(2)]))
    assert common_period([7, 365, 0.1]) == pytest.approx(7 * 365)


def test_crowding_that_is_switched_off_leaves_growth():
    solution = end(RICKER, 40, r=0.5, k=0)
    assert (solution["state"], solution["growth_per_period"]) == ("exponential", pytest.approx(math.exp(0.5)))


def test_pulses_that_have_ended_do_not_force():
    solution = end(RICKER, 90, stop=10, inflow=2)
    assert (solution["state"], solution["mass"]) == ("stationary", pytest.approx(2, rel=1e-3))
    assert math.isnan(solution["period"])


@pytest.mark.parametrize("solver", [{"t_end": 40, "dt": 0.07}, {"t_end": 60}, {"t_end": 50, "t_start": 2, "dt": 1}])
def test_spawning_is_exponential(solver):
    row = parspm.run("spawning", workers=1, overrides={"stationary": {}, "solver": solver}).table().iloc[0]
    assert (row["state"], row["period"]) == ("exponential", 1)
    assert row["growth_per_period"] == pytest.approx(2 * math.exp(-0.5), rel=1e-6)


SEASONAL = parspm.Model(
    parameters={"r": 0.1, "gain": -1},
    domain=[0, 1],
    mortality="2*sin(pi*t)^2 - 1 - r - gain*x*(1 + cos(2*pi*t))",
    initial={"positions": [0, 1], "masses": [1, 1e-30]},
)


@pytest.mark.parametrize("t_end", [30, 41.37])
@pytest.mark.parametrize(
    ("r", "state"), [(0.1, "exponential"), (-0.1, "exponential"), (0, "periodic"), (-2, "extinct")]
)
def test_a_linear_seasonal_model_has_its_growth_per_period(r, state, t_end):
    solution = end(SEASONAL, t_end, 0.03, r=r)
    assert (solution["state"], solution["period"]) == (state, pytest.approx(1))
    assert solution["growth_per_period"] == pytest.approx(math.exp(r), rel=1e-4)


def test_a_seasonal_environment_does_not_hide_an_extinction():
    environment = {"R": {"rate": "1 + sin(2*pi*t) - R", "initial": 1}}
    initial = {"positions": [0.5], "masses": [1]}
    model = parspm.Model(domain=[0, 1], mortality="20 - R", initial=initial, environment=environment)
    assert end(model, 100, 0.05)["state"] == "extinct"


def test_one_step_between_pulses_does_not_hide_their_cycle():
    pulses = [{"times": {"start": 1, "every": 1}, "births": [{"count": "exp(1) - 1", "at": 0.5}]}]
    model = parspm.Model(domain=[0, 1], mortality=1, initial={"positions": [0.5], "masses": [1]}, pulses=pulses)
    assert end(model, 40, dt=1)["state"] == "periodic"


def test_too_many_periods_to_sample_give_a_warning():
    assert end(SEASONAL, 100, 0.5).message == ""
    assert "too many to sample" in end(SEASONAL, 2**18 + 1, 0.5, r=0).message


def test_the_seasons_do_not_hide_an_invader():
    assert end(SEASONAL, 60, 0.05, gain=0.02)["reason"] == "invading"


def test_growth_per_period_is_a_column_only_where_it_is_forced_and_the_name_is_free():
    job = {**SEASONAL, "solver": {"t_end": 20, "dt": 0.1}, "stationary": {}}
    count = {"output.counts.growth_per_period": {"between": [0, 1]}}
    row = parspm.run(job, workers=1, overrides=count).table().iloc[0]
    assert row["growth_per_period"] == pytest.approx(row["mass"])
    assert "growth_per_period" not in end(PAIRS, 1).scalars


# The rare type shares each of its states with a common one. The second state may drift, or swing about its mean.
PAIRS = parspm.Model(
    parameters={"gain": 0, "drift": 0, "spring": 0},
    states={"u": {"domain": [0, 1]}, "v": {"domain": ["-inf", "inf"], "growth": "drift + spring*speed"}},
    mortality="N - 1 - gain*u*v",
    initial={"positions": [{"u": 0, "v": 1}, {"u": 1, "v": 0}, {"u": 1, "v": 1}], "masses": [0.6, 0.4, 1e-30]},
    integrals={"N": "1", "centre": "v"},
    environment={"speed": {"rate": "-spring*centre", "initial": 0}},
)


@pytest.mark.parametrize(
    ("parameters", "state", "reason"),
    [
        ({"gain": -0.1}, "stationary", None),
        ({"gain": 0.1}, "unsettled", "invading"),
        ({"drift": 1}, "unsettled", "drifting"),
        ({"spring": 1}, "periodic", None),
    ],
)
def test_every_state_is_watched(parameters, state, reason):
    solution = end(PAIRS, 100, 0.05, **parameters)
    assert (solution["state"], solution.scalars.get("reason")) == (state, reason)


def test_a_peak_has_a_position_along_each_state():
    peaks = end(PAIRS, 10).peaks()
    assert peaks.states == ("u", "v")
    assert np.column_stack([peaks.positions, peaks.masses]) == pytest.approx(np.array([[0, 1, 0.6], [1, 0, 0.4]]))


def test_peaks_of_a_density_that_only_the_second_state_tells_apart():
    bumps = "exp(-8*(u - 0.5)^2 - 8*(v - 1)^2) + 2*exp(-8*u^2 - 8*(v + 1)^2)"
    overrides = {"stationary": {}, "model.initial": bumps, "solver": {"t_end": 1e-3, "dt": 1e-3}}
    peaks = parspm.run("two-traits", workers=1, overrides=overrides).peaks()
    assert peaks.positions == pytest.approx(np.array([[0, -1], [0.5, 1]]), abs=0.05)
    assert peaks.masses == pytest.approx([math.pi / 4, math.pi / 8], rel=0.01)


@pytest.mark.parametrize(
    ("name", "solver", "state"),
    [
        ("two-traits", {"t_end": 100, "dt": 0.5}, "stationary"),
        ("timed-fission", {"t_end": 40, "dt": 0.2}, "exponential"),
    ],
)
def test_examples_with_two_states(name, solver, state):
    row = parspm.run(name, workers=1, overrides={"stationary": {}, "solver": solver}).table().iloc[0]
    assert (row["state"], row["peaks"]) == (state, 1)


def test_a_smooth_transient_between_pulses_is_not_irregular():
    """Doses select for resistance, and diffusion supplies it. Ten of them are too few for the profile to settle."""
    model = parspm.Model(
        domain=[0, 1],
        diffusion=1e-4,
        mortality="-0.1*(1 - 0.5*x) + drug*(1 - x)",
        initial="exp(-x/0.1)",
        environment={"drug": {"rate": "-4*drug", "initial": 0}},
        pulses=[{"times": {"start": 0, "every": 21}, "environment": {"drug": "drug + 10"}}],
    )
    early, late = (parspm.solve(model, dt=0.05, t_end=t_end, stationary={}) for t_end in (210, 840))
    assert (early["state"], early["reason"], late["state"]) == ("unsettled", "drifting", "exponential")


def test_a_linear_model_grows_exponentially_under_a_wave_whose_period_is_not_read():
    """The wave moves the individuals, but does not change their mass, which grows at 0.1."""
    model = parspm.Model(
        domain=[0, 1],
        growth="sin(2*pi*t - x) - 8*(x - 0.5)",
        mortality=-0.1,
        initial={"density": "1", "support": [0.4, 0.6]},
    )
    found = end(model, 40, dt=0.01)
    assert found["state"] == "exponential" and found["period"] == pytest.approx(1, rel=1e-3)
    assert found["growth_per_period"] == pytest.approx(math.exp(0.1), rel=1e-3)
