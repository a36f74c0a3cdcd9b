import math

import numpy as np
import pytest
from reference.known_answers import CASES
from scipy.linalg import expm

import parspm

GENERAL = parspm.Model(
    parameters={"v": 0, "c": 0, "b": 0, "at": 0, "edge": 9, "x0": 0.5},
    domain=[0, 1],
    growth="v*sqrt(edge - x)/sqrt(edge)",
    mortality="c*x",
    initial={"positions": ["x0"], "masses": [1]},
    births=[{"rate": "b*(1 + x)", "at": "at"}],
)
FISSION = CASES["unbounded_fission"].model


def solve(scheme="strang", dt=0.1, t_end=1, **parameters):
    return parspm.solve(GENERAL, parameters=parameters, scheme=scheme, dt=dt, t_end=t_end)


def test_the_end_and_snapshots_are_at_their_times():
    options = {"parameters": {"c": 2, "b": 1, "v": 0.1}, "dt": 0.3}
    solution = parspm.solve(GENERAL, t_end=1, times=[0, 0.45, 0.6, 1, 7], **options)
    assert solution["t"] == solution.series["t"][-1] == 1
    assert list(solution.snapshots()) == [0, 0.45, 0.6, 1]
    for time, snapshot in solution.snapshots().items():
        np.testing.assert_array_equal(snapshot.masses, parspm.solve(GENERAL, t_end=time, **options).masses)
    assert solve(dt=0.3, c=2)["mass"] == pytest.approx(math.exp(-1), rel=1e-14)
    assert solve(dt=0.3, c=2)["growth_rate"] == pytest.approx(-1, rel=1e-12)


def test_exponential_solves_the_frozen_mass_equations():
    expected = expm(0.7 * np.array([[3 * 1.1 - 0.2, 3 * 1.5], [0, -1]])) @ [0, 1]
    assert solve("exponential", dt=0.7, t_end=0.7, c=2, b=3, at=0.1).masses == pytest.approx(expected, rel=1e-13)


def test_exponential_refuses_spreading_births():
    with pytest.raises(parspm.InputError, match="one fixed state"):
        parspm.solve(FISSION, scheme="exponential", dt=1, t_end=1, particles=5)


@pytest.mark.parametrize("scheme", ["euler", "strang"])
def test_particles_leave_only_where_growth_points_out(scheme):
    gone = solve(scheme, v=1)
    assert (gone["mass"], len(gone.positions)) == (0, 0)
    assert math.isnan(gone["mean"])
    arrived = solve(scheme, v=5, edge=1, dt=0.4, t_end=4)  # overshoots an end where growth stops
    assert (arrived["mass"], arrived["mean"]) == (1, 1)


@pytest.mark.parametrize("dt", [0.5, 5, 50])
def test_strang_keeps_masses_positive_at_any_step(dt):
    for name in ("stages", "mutation", "hierarchy"):
        solution = parspm.solve(CASES[name].model, dt=dt, t_end=50, particles=20)
        assert (solution.series["mass"] >= 0).all()
        assert np.isfinite(solution.masses).all()
    assert solve(dt=dt, t_end=50, c=20)["mass"] == pytest.approx(math.exp(-500), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"scheme": "euler", "c": 82},
            r"mass turned negative at t = 0, x = 0.5, where model.mortality is 41. Use dt below 0.024",
        ),
        ({"c": -3000}, r"mass overflowed at t = 0.4, x = 0.5, where model.mortality is -1500. Limit"),
        ({"b": -1}, r"model.births\[1\].rate is -1.5 at t = 0, x = 0.5"),
        ({"b": 1, "at": 2}, r"model.births\[1\].at is 2 at t = 0, outside the domain"),
        ({"v": 1, "edge": 0.2}, r"model.growth is nan at t = 0, x = 0.5"),
    ],
)
def test_faults_name_time_place_rate_and_remedy(options, message):
    with pytest.raises(parspm.TaskError, match=message):
        solve(**options)


def test_a_table_that_is_outrun_fails_the_task():
    with pytest.raises(parspm.TaskError, match=r"'season' covers \[0, 9\] but is asked for 9.25"):
        parspm.solve(CASES["tables"].model, dt=0.5, t_end=10, particles=4)


def test_tables_can_step_hold_and_repeat():
    table = {"argument": [0, 1, 2], "value": [1, 3, 1]}
    tables = {"steps": table | {"interpolation": "step", "outside": "hold"}, "cycle": table | {"outside": "periodic"}}
    environment = {
        name: {"rate": f"{function}(t)", "initial": 0} for name, function in (("a", "steps"), ("b", "cycle"))
    }
    solution = parspm.solve(
        parspm.Model(domain=[0, 1], initial=0, tables=tables, environment=environment), dt=0.25, t_end=6
    )
    assert (solution["a"], solution["b"]) == pytest.approx((8, 12))


def test_too_many_particles_fail_the_task():
    with pytest.raises(parspm.TaskError, match=r"max_particles = 5,000 at t = .*model.births\[1\].*Reconstruct"):
        parspm.solve(FISSION, dt=0.1, t_end=9, particles=10, max_particles=5000, reconstruct={"method": "none"})


def test_the_default_reconstruction_bounds_the_count():
    assert len(parspm.solve(FISSION, dt=0.1, t_end=50, particles=30).positions) <= 60


def test_converged_cohorts_merge_within_the_stated_error():
    def run(t_end, **solver):
        return parspm.solve(
            CASES["transient"].model, parameters={"g": 2, "c": 0.01}, dt=0.02, t_end=t_end, particles=20, **solver
        ).measure()

    merged, whole = run(60), run(60, merge=0)
    assert len(whole) > 3000
    assert max(len(merged), len(run(600))) < 600
    assert parspm.rho(merged, whole) <= 1e-7 * whole.mass


def test_a_fast_environment_is_followed_at_a_long_step():
    model = parspm.Model(
        parameters={"k": 500}, domain=[0, 1], initial=0, environment={"R": {"rate": "k*(1 - R^3)", "initial": 3}}
    )
    assert parspm.solve(model, dt=0.5, t_end=2)["R"] == pytest.approx(1, abs=1e-12)
    with pytest.raises(parspm.TaskError, match="changes too fast"):
        parspm.solve(model, parameters={"k": 1e9}, dt=0.5, t_end=2)


def test_two_identical_species_are_one_of_the_summed_mass():
    shared = {"integrals": {"N": "x"}, "interactions": {"near": "exp(-(x - y)^2)"}, "larger": {"shade": "x"}}
    rates = {
        "domain": [0, 1],
        "growth": "(1 - x)/(1 + shade)",
        "mortality": "0.2*N + 0.3*near",
        "births": [{"rate": "2*x", "at": 0}],
    }
    species = {"a": rates | {"initial": "0.3*(1 + x)"}, "b": rates | {"initial": "0.7*(1 + x)"}}
    models = parspm.Model(**shared, **rates, initial="1 + x"), parspm.Model(**shared, species=species)
    one, two = (parspm.solve(model, dt=0.05, t_end=3, particles=30) for model in models)
    for name in ("mass", "mean", "variance", "N"):
        assert two[name] == pytest.approx(one[name], rel=1e-12)
    assert two["mass_a"] == pytest.approx(0.3 * one["mass"], rel=1e-12)
    np.testing.assert_allclose(two.measure("b").masses, 0.7 * one.masses, rtol=1e-11)


def test_counts_between_limits_are_second_order():
    counts = {"small": {"between": [0, 0.333]}, "bulk": {"weight": "x", "between": [0.333, "inf"]}}
    solution = parspm.solve(CASES["jump_in_time"].model, dt=0.1, t_end=0.5, particles=10, output={"counts": counts})
    assert (solution["small"], solution["bulk"]) == pytest.approx(
        math.exp(-0.1) * np.array([0.333, (1 - 0.333**2) / 2])
    )


def test_daphnia_reaches_its_equilibrium():
    row = parspm.run("daphnia", overrides={"stationary": {}}).table().iloc[0]
    assert row[["food", "mass", "length"]].tolist() == pytest.approx([1.155222769, 2.663910827, 1.298077348], abs=1e-5)
    assert row["state"] == "stationary"


@pytest.mark.slow
def test_two_stable_states_and_their_published_equilibrium():
    low = parspm.run("two-stable-states", overrides={"sweep.Rmax": [1.2e-4]}).table()
    assert low["state"].tolist() == ["stationary", "periodic"]
    assert low["P"][0] > 1e-5 > 1e-10 > low["P"][1]
    steps = {"sweep": {"solver.dt": [0.5, 0.25]}, "solver.t_end": 120000, "solver.merge": 1e-3}
    coarse, fine = parspm.run("two-stable-states", overrides=steps).table()[["R", "P", "B"]].to_numpy()
    assert (4 * fine - coarse) / 3 == pytest.approx([1.561276e-4, 1.270327e-4, 4.008016e-6], rel=1e-4)


def test_a_far_end_that_stands_for_infinity_changes_nothing():
    def solved(end):
        model = parspm.Model(
            parameters={"end": end, "v": 1},
            domain=[0, "end"],
            growth="v",
            mortality="x^4/(1 + x^4)",
            initial={"density": "1", "support": [0, 1]},
            births=[{"rate": "2*x^4/(1 + x^4)", "at": "x/2"}],
        )
        drifted = parspm.solve(
            model, parameters={"v": -1e-6}, dt=0.01, t_end=1, particles=1, reconstruct={"particles": 9999}
        )
        return parspm.solve(model, t_end=3, tolerance=1e-5), drifted.positions.max()

    (near, _), (far, drifted) = solved(4), solved(1e9)
    assert abs(far["mass"] - near["mass"]) <= far["mass_error"] + near["mass_error"] < 1e-4
    assert drifted == pytest.approx(0.5 - 1e-6, abs=1e-12)


@pytest.mark.parametrize("particles", [10, 11, 100, 200])
def test_a_narrow_band_of_initial_density_is_found(particles):
    model = parspm.Model(domain=[0, 100], initial="where(61.09 < x < 61.14, 20, 0)")
    assert parspm.solve(model, t_end=0, dt=1, particles=particles)["mass"] == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("initial", [0, {"positions": [1, 2, 3, 4, 5], "masses": [1] * 5}], ids=["empty", "settled"])
def test_patches_that_are_fed_where_they_stand_stay_atoms(initial):
    immigration = [{"rate": 1, "at": k} for k in range(1, 6)]
    model = parspm.Model(domain=[0, 6], mortality=1, initial=initial, immigration=immigration)
    assert parspm.solve(model, t_end=20, dt=0.01, particles=1).measure().count(2.9, 3.1) == pytest.approx(1, abs=1e-4)
