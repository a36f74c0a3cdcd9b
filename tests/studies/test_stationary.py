import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parspm

TRAITS = parspm.Model(
    parameters={"r": 1, "gain": 0, "rare": 0, "k": 1, "gap": 0.5},
    domain=[0, 1],
    mortality="k*N - r - where(x > 0.25, gain, 0)",
    initial={"positions": [0.25, "0.25 + gap"], "masses": [0.01, "rare"]},
    integrals={"N": "1"},
)


def end(t_end=200, stationary=None, **parameters):
    return parspm.solve(TRAITS, parameters=parameters, dt=0.1, t_end=t_end, stationary=stationary or {})


@pytest.mark.parametrize(
    ("options", "state"),
    [
        ({}, "stationary"),
        ({"t_end": 5}, "unsettled"),
        ({"t_end": 0.5, "r": 0.02}, "unsettled"),
        ({"r": -0.5}, "extinct"),
        ({"r": 0.1, "k": 0}, "exponential"),
        ({"r": -0.05, "k": 0}, "exponential"),
        ({"r": 0}, "unsettled"),
        ({"rare": 1e-30, "gain": 0.01}, "unsettled"),
        ({"rare": 1e-30, "gain": -0.01}, "stationary"),
        ({"r": -0.5, "k": 0, "rare": 1e-13, "gain": 0.5, "t_end": 55}, "unsettled"),  # The survivors do not decline.
        ({"r": -0.5, "rare": 1e-80, "gain": 0.6}, "unsettled"),
    ],
)
def test_states(options, state):
    assert end(**options)["state"] == state


def test_a_settled_task_stops_early():
    solution = end(1e5, {"tolerance": 1e-8})
    assert solution["mass"] == pytest.approx(1, abs=1e-8)
    assert solution["settling_time"] == pytest.approx(math.log(99 / 1e-8), rel=0.1)
    assert solution["settling_time"] < solution["t"] == solution.series["t"][-1] < 60
    assert solution["residual"] <= 1e-8


@pytest.mark.parametrize(("gain", "gap", "tolerance"), [(0.05, 0.5, 1e-6), (0.05, 1e-3, 1e-6), (2e-3, 0.5, 1e-2)])
def test_a_trait_of_mass_1e_30_that_can_invade_is_not_missed(gain, gap, tolerance):
    solution = end(1e5, {"tolerance": tolerance}, rare=1e-30, gain=gain, gap=gap)
    assert solution["mean"] == pytest.approx(0.25 + gap, abs=0.01 * gap)
    assert solution["state"] == "stationary"
    assert solution["t"] < 1e5


def test_early_exponential_growth_is_not_taken_for_the_end():
    assert end(2000, {"tolerance": 1e-5}, k=1e-30)["mass"] == pytest.approx(1e30, rel=1e-4)


PREDATION = parspm.Model(
    parameters={"K": 4},
    domain=[0, 1],
    growth="1 - x",
    mortality="0.5 - R/(1 + R)",
    initial="1",
    integrals={"N": "1"},
    environment={"R": {"rate": "R*(1 - R/K) - N*R/(1 + R)", "initial": 1}},
)


@pytest.mark.parametrize(("t_end", "stationary"), [(400, {}), (1e5, {}), (1e3, {"tolerance": 1e-5})])
def test_the_rosenzweig_macarthur_cycle(t_end, stationary):
    def slope(_, y):
        return [y[0] * (1 - y[0] / 4) - y[0] * y[1] / (1 + y[0]), y[1] * (y[0] / (1 + y[0]) - 0.5)]

    reference = solve_ivp(slope, (0, 500), [1, 1], rtol=1e-11, atol=1e-12, events=lambda _, y: y[0] - 1)
    times, extremes = reference.t_events[0], np.sort(reference.y_events[0][-2:, 1])
    solution = parspm.solve(PREDATION, dt=0.02, t_end=t_end, particles=4, stationary=stationary)
    assert solution["state"] == "periodic"
    assert solution["period"] == pytest.approx(times[-1] - times[-3], rel=2e-4)
    assert [solution["mass_min"], solution["mass_max"]] == pytest.approx(extremes, rel=1e-3)
    assert solution["settling_time"] < max(100, t_end / 16)
    assert (solution["t"] < t_end) == bool(stationary)


def test_a_damped_oscillation_is_not_a_cycle():
    assert (
        parspm.solve(PREDATION, parameters={"K": 2.97}, dt=0.02, t_end=800, particles=4, stationary={})["state"]
        == "unsettled"
    )


def test_example_3_is_exponential():
    row = (
        parspm.run("example3", overrides={"stationary": {}, "solver.particles": 700, "solver.dt": 0.05}).table().iloc[0]
    )
    assert (row["state"], row["peaks"]) == ("exponential", 1)


def test_example_4_settles_more_slowly_as_mutation_gets_rarer():
    table = parspm.run("example4-sweep", overrides={"stationary.tolerance": 1e-6}).table()
    assert set(table["state"]) == {"stationary"}
    assert (np.diff(table["settling_time"]) > 0).all()


def test_a_refining_scan_brackets_example_2s_transitions():
    overrides = {"sweep.A": {"start": 0.1, "stop": 3, "count": 7}, "stationary.refine.width": 0.02}
    results = parspm.run("example2-scan", "scan.h5", overrides=overrides)
    changes = results.transitions().query("peaks_below != peaks_above")
    assert changes[["peaks_below", "peaks_above"]].to_numpy().tolist() == [[1, 2], [2, 3]]
    assert np.abs(changes[["A_below", "A_above"]].to_numpy() - [[1], [2]]).max() <= 0.06
    assert (changes["A_above"] - changes["A_below"]).max() <= 0.02
    assert len(results) < 61
    started = results.ledger()["started"]
    deeper = parspm.run("example2-scan", "scan.h5", overrides=overrides | {"stationary.refine.width": 0.01})
    assert len(deeper) > len(results)
    assert started.isin(deeper.ledger()["started"]).all()


SEASONS = parspm.Model(
    parameters={"loss": 0, "crowding": 0},
    domain=[0, 1],
    growth="0.5*(1 - x)",
    mortality="loss + where(sin(2*pi*t) > 0, crowding*(N - 1) - 3*cos(2*pi*t), 0)",
    initial={"positions": [1], "masses": [1]},
    integrals={"N": "1"},
)


@pytest.mark.parametrize("t_end", [20, 20.1, 20.35, 25])
@pytest.mark.parametrize(("parameters", "state"), [({"crowding": 4}, "periodic"), ({"loss": 2}, "extinct")])
def test_the_season_in_which_a_run_ends_does_not_decide_its_state(parameters, state, t_end):
    assert parspm.solve(SEASONS, parameters=parameters, dt=0.005, t_end=t_end, stationary={})["state"] == state


def test_a_profile_that_repeats_while_it_fades_is_no_cycle():
    births = [{"rate": "0.5 + 0.25*sin(2*pi*t)", "at": 0}]
    model = parspm.Model(domain=[0, 1], growth="1 - x", mortality=1, initial="1", births=births)
    solution = parspm.solve(model, t_end=200, dt=0.02, particles=50, stationary={})
    assert (solution["state"], solution["peaks"]) == ("extinct", 0)


@pytest.mark.parametrize("stationary", [{}, {"tolerance": 1e-6}])
@pytest.mark.parametrize(("r", "peaks"), [(0.5, 1), (1, 2)])
def test_an_excluded_species_has_no_peak(r, peaks, stationary):
    def species(x, mass, rate):
        return {"domain": [0, 1], "mortality": f"N - {rate}", "initial": {"positions": [x], "masses": [mass]}}

    both = {"common": species(0.2, 0.5, 1), "scarce": species(0.8, 1e-5, "r")}
    model = parspm.Model(parameters={"r": r}, integrals={"N": "1"}, species=both)
    assert parspm.solve(model, t_end=1000, dt=0.1, stationary=stationary)["peaks"] == peaks


def test_the_levels_of_a_ladder_all_run_to_the_end():
    job = {**TRAITS, "solver": {"dt": 0.2, "t_end": 100}, "ladder": {"levels": 2}, "stationary": {"tolerance": 1e-6}}
    assert parspm.run(job, workers=1).column("t").tolist() == [100, 100]


FED = parspm.Model(
    parameters={"season": 0, "start": 1},
    domain=[0, 1],
    growth="1 - x",
    mortality="1 + season*sin(2*pi*t)",
    initial="start",
    immigration=[{"rate": 1, "at": 0}],
)


@pytest.mark.parametrize("dt", [0.25, 0.2, 0.15, 0.125, 0.1, 0.09])
def test_a_coarse_step_does_not_multiply_the_period(dt):
    solution = parspm.solve(FED, parameters={"season": 0.5}, t_end=100, dt=dt, particles=20, stationary={})
    assert solution["period"] == pytest.approx(1, abs=0.01) or (dt > 0.125 and solution["state"] == "unsettled")


@pytest.mark.parametrize("mortality", ["1", "1 + 0*t"], ids=["constant", "with t"])
@pytest.mark.parametrize("t_end", [100, 110, 150])
def test_a_population_that_has_crashed_and_holds_is_not_extinct(mortality, t_end):
    model = parspm.Model(parameters={"start": 1e10}, **FED["model"] | {"mortality": mortality})
    assert parspm.solve(model, t_end=t_end, dt=0.1, particles=50, stationary={})["state"] == "stationary"


@pytest.mark.parametrize("high", [1, 100, math.inf])
def test_unused_domain_does_not_change_the_state(high):
    model = parspm.Model(domain=[0, high], growth="-x", initial={"density": 1, "support": [0, 1]})
    assert parspm.solve(model, t_end=100, dt=0.1, particles=50, stationary={})["state"] == "stationary"


def scan(values, **overrides):
    """Extinct below r = 0, and stationary above. `rare` is bad input at r = `broken`."""
    job = {**TRAITS, "solver": {"dt": 0.1, "t_end": 400}, "sweep": {"k": [1, 2], "r": values}}
    job["stationary"] = {"refine": {"parameter": "r", "width": 0.6}}
    overrides |= {"parameters.broken": 0.25, "model.initial.masses": [0.01, "where(r == broken, -1, 0)"]}
    return parspm.run(job, "scan.h5", workers=1, overrides=overrides)


def test_transitions_follow_the_refined_parameter_and_span_a_failed_task():
    with pytest.warns(UserWarning, match="failed tasks end the refinement"):
        results = scan([-0.5, 1])
    assert results.transitions()[["k", "r_below", "r_above"]].to_numpy().tolist() == [[1, -0.5, 1], [2, -0.5, 1]]
    assert results.transitions(where={"k": 2})["k"].tolist() == [2]


def test_transitions_are_along_a_parameter_and_not_a_setting():
    job = {**TRAITS, "solver": {"t_end": 400}, "sweep": {"solver.dt": [0.1, 0.2], "r": [-1, 1]}, "stationary": {}}
    assert parspm.run(job, workers=1).transitions()["r_above"].tolist() == [1, 1]


def test_a_refining_scan_keeps_only_the_points_that_it_added():
    assert scan([-1.5, 0.25, 0.5, 3]).column("r")[:5].tolist() == [-1.5, -0.5, 0, 0.25, 0.5]
    assert scan([-1.5, 0.5, 3]).counts()["failed"] == 0
    with pytest.raises(parspm.InputError, match="discard the work"):
        scan([5, 6])


def test_bands_keep_the_tasks_that_stopped_early():
    job = {**TRAITS, "solver": {"dt": 0.1, "t_end": 1e4}, "stationary": {"tolerance": 1e-7}}
    last = parspm.run(job | {"ensemble": {"parameters": {"r": [0.1, 1, 2]}}}, workers=1).bands().iloc[-1]
    assert [last[0.5], last["tasks"]] == pytest.approx([1, 3])


@pytest.mark.parametrize(
    ("dt", "t_end", "second", "period"),
    [(5e-4, 2000, 0, 1), (7e-4, 1500, 0, 1), (0.1, 100, 0.1, 2), (0.125, 100, 0.1, 2)],
)
def test_the_period_in_very_long_and_in_coarse_runs(dt, t_end, second, period):
    model = parspm.Model(
        parameters={"second": second},
        domain=[0, 1],
        mortality="N - 1 - 0.5*sin(2*pi*t) - second*sin(pi*t)",
        integrals={"N": "1"},
        initial={"positions": [0.5], "masses": [1]},
    )
    assert parspm.solve(model, dt=dt, t_end=t_end, stationary={})["period"] == pytest.approx(period, rel=1e-5)


@pytest.mark.parametrize("stationary", [{}, {"tolerance": 1e-5}])
@pytest.mark.parametrize("particles", [40, 128])
def test_particles_that_keep_shifting_do_not_hide_a_settled_profile(particles, stationary):
    model = {"domain": [0, "inf"], "growth": 1, "mortality": "0.2*N + b*x", "integrals": {"N": "1"}}
    model |= {"initial": {"density": 1, "support": [0, 1]}, "births": [{"rate": "2*b*x", "at": "x/2"}]}
    job = {"parameters": {"b": 1}, "model": model, "sweep": {"b": {"start": 0.5, "stop": 2, "count": 16}}}
    job |= {"solver": {"dt": 0.05, "t_end": 200, "particles": particles}, "stationary": stationary}
    table = parspm.run(job, workers=1).table()
    assert set(zip(table["state"], table["peaks"], strict=True)) == {("stationary", 1)}
    assert table["mass"].tolist() == pytest.approx(5 * np.sqrt(table["b"]), rel=1e-3)
    assert (table["t"] < 200).all() == bool(stationary)


def test_example_3_is_exponential_under_the_default_scheme():
    solver = {"dt": 0.0625, "t_end": 500, "particles": 64}
    assert parspm.run("example3", overrides={"stationary": {}, "solver": solver}).column("state")[0] == "exponential"


def test_a_reconstruction_out_of_step_with_dt_can_settle():
    reconstruct = {"method": "equal-mass", "interval": 0.73}
    assert (
        parspm.solve(FED, t_end=200, dt=0.1, particles=40, reconstruct=reconstruct, stationary={})["state"]
        == "stationary"
    )


@pytest.mark.parametrize("interval", [10, 20])
def test_a_run_with_only_a_few_reconstructions_is_judged(interval):
    reconstruct = {"method": "equal-mass", "interval": interval}
    solution = parspm.solve(FED, t_end=100, dt=0.1, particles=200, reconstruct=reconstruct, stationary={})
    assert solution["state"] == "stationary"


def test_two_close_peaks_are_told_apart_with_few_particles():
    births = [{"rate": 0.1, "kernel": "exp(-((y - x)/0.03)^2/2)", "support": ["x - 0.09", "x + 0.09"], "points": 10}]
    mortality = "N - exp(-((abs(x) - 0.1)/0.04)^2/2) + 0.1"
    model = parspm.Model(domain=[-1, 1], mortality=mortality, initial="1", integrals={"N": "1"}, births=births)
    assert parspm.solve(model, t_end=200, dt=0.2, particles=30, stationary={})["peaks"] == 2
