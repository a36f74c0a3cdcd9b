"""Figures and tables of models with several states, named states and pulses."""

import dataclasses
import io
import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import read_exactly

import parspm
from parspm.cli import main
from parspm.report.plotting import KINDS

# Adults grow at a rate of 1 and eggs age. The axis of size is not used by eggs.
STAGES = {
    "parameters": {"speed": 1},
    "model": {
        "species": {
            "egg": {"states": {"age": {"domain": [0, 9], "growth": 1}}, "initial": "age < 1"},
            "adult": {
                "states": {"age": {"domain": [0, 9], "growth": 1}, "size": {"domain": [0, 9], "growth": "speed"}},
                "initial": {"positions": [{"age": 2, "size": 1}, {"age": 4, "size": 1}], "masses": [3, 1]},
            },
        }
    },
    "solver": {"t_end": 2, "dt": 0.25},
    "output": {"times": [0, 1]},
    "stationary": {},
    "sweep": {"speed": [1, 2, 3]},
    "labels": {"size": "length"},
    "units": {"size": "mm", "age": "d", "mass": "g"},
}


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    path = tmp_path_factory.mktemp("stages") / "stages.h5"
    parspm.run(STAGES, path, workers=1)
    return path


def solved(name, **solver):
    return parspm.run(name, workers=1, overrides={"solver": solver})


def drawn(results, kind="auto", **choices):
    return parspm.plot(results, kind, ax=Figure().subplots(), **choices)


def shown(capsys, *words):
    assert main(["show", *map(str, words), "--csv"]) == 0
    return read_exactly(io.StringIO(capsys.readouterr().out))


def test_a_map_has_the_mass_and_the_correlation():
    results = solved("two-traits", t_end=100, dt=0.5)
    ax, measure = drawn(results), results.measure()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "v")
    corners, image = np.asarray(ax.collections[0].get_coordinates()), np.asarray(ax.collections[0].get_array())
    u, v = np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], 2, 0) / 2
    masses = image * np.prod(corners[1, 1] - corners[0, 0])
    assert masses.sum() == pytest.approx(measure.mass, rel=1e-3)
    assert (masses * u * v).sum() == pytest.approx(measure.integrate(lambda u, v: u * v), rel=0.01)


def test_a_marginal_of_scattered_particles_is_smooth_and_has_their_moments():
    results = solved("timed-fission", t_end=20, dt=0.1)
    ax = drawn(results, state="size")
    x, y = ax.lines[0].get_data()
    assert ax.get_xlabel() == "size"
    assert np.trapezoid(y, x) == pytest.approx(results.column("mass")[0], rel=0.01)
    assert np.trapezoid(x * y, x) / np.trapezoid(y, x) == pytest.approx(1 + math.sqrt(2), rel=0.01)
    assert np.abs(np.diff(y)).sum() < 2.05 * y.max()


def test_cohorts_are_dots_and_a_species_without_the_state_is_left_out(stages):
    ax = drawn(stages, state="size,age", where={"speed": 2})
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("length (mm)", "age (d)")
    assert "(adult, speed = 2)" in ax.get_title()
    np.testing.assert_allclose(ax.collections[0].get_offsets(), [[5, 6], [5, 4]])
    np.testing.assert_allclose(ax.collections[0].get_array(), [1, 3])


def test_figures_along_a_chosen_state(stages):
    ax = drawn(stages, "sweep", state="size")
    assert ax.get_ylabel() == "mean length (mm)"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [3, 5, 7])
    ax = drawn(stages, "sweep", column="variance_age")
    assert ax.get_ylabel() == "variance of age (d²)"
    found = {line.get_label(): line.get_ydata()[0] for line in ax.lines}
    assert found == pytest.approx({"egg": 1 / 12, "adult": 0.75}, rel=0.05)
    peaks = drawn(stages, "scan", state="size").collections[1].get_offsets()
    np.testing.assert_allclose(peaks, np.repeat([[1, 3], [2, 5], [3, 7]], 2, axis=0))
    ax = drawn(stages, row=2, state="size")
    assert ax.get_ylabel() == "density (g/mm)"
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], [1, 4, 7])


@pytest.mark.parametrize("choices", [{}, {"state": "size"}, {"state": ["age", "size"]}, {"species": "egg"}], ids=str)
def test_any_kind_draws_or_says_why_not(stages, choices):
    able = {"scan", "sweep", "profiles", "heatmap", "series", "bands", "map"}
    able = {"map"} if isinstance(choices.get("state"), list) else able - ({"map"} if "species" in choices else set())
    for kind in KINDS:
        if kind in able:
            assert drawn(stages, kind, **choices).has_data(), kind
        else:
            with pytest.raises(parspm.InputError):
                drawn(stages, kind, **choices)


def test_a_state_that_is_not_there(stages):
    with pytest.raises(parspm.InputError, match=r"the model has no state 'siz'\. Did you mean 'size'"):
        drawn(stages, state="siz")
    with pytest.raises(parspm.InputError, match="egg has no state 'size'"):
        drawn(stages, state="size", species="egg")


@pytest.mark.parametrize("start", [0, 5])
def test_a_pulse_is_drawn_as_a_jump(start):
    times, masses = drawn(solved("spawning", t_start=start, t_end=start + 10, dt=0.07)).lines[0].get_data()
    jumps = np.flatnonzero(np.diff(times) == 0)
    assert times[jumps] == pytest.approx(start + 0.3 + np.arange(10))
    assert masses[jumps + 1] / masses[jumps] == pytest.approx(2)
    assert (np.delete(np.diff(masses), jumps) < 0).all()


def test_tables_of_particles(stages, capsys):
    adults = shown(capsys, stages, "--table", "particles", "--row", 0, "--species", "adult")
    assert adults.to_dict("list") == {"age": [4, 6], "size": [3, 3], "mass": [3, 1]}
    sizes = shown(capsys, stages, "--table", "density", "--row", 0, "--species", "adult", "--state", "size")
    assert sizes[["kind", "low", "mass"]].to_numpy().tolist() == [["atom", 3, 4]]
    final = shown(capsys, stages, "--table", "final").query("speed == 1")
    assert final.groupby("species")["mass"].sum().to_dict() == pytest.approx({"egg": 1, "adult": 4})
    assert final["position_size"].isna().tolist() == (final["species"] == "egg").tolist()
    taken = shown(capsys, stages, "--table", "snapshots").query("speed == 2 and species == 'adult'")
    assert taken[["t", "position_size"]].to_numpy().tolist() == [[0, 1], [0, 1], [1, 3], [1, 3]]
    for words in (["density", "--species", "adult"], ["particles", "--state", "size"]):
        assert main(["show", str(stages), "--row", "0", "--table", *words]) == 2
        assert "Choose one" in capsys.readouterr().err


def test_the_notebook_and_check_name_the_states(stages):
    assert "Structured by age, size." in parspm.load(stages)._repr_html_()
    assert parspm.check(STAGES).model == "egg by age; adult by age and size; with growth; linear"


@pytest.mark.parametrize("metric", [parspm.w1, parspm.rho, parspm.flat, parspm.paper])
def test_distances_see_how_two_states_go_together(metric):
    rising = parspm.JointMeasure(("u", "v"), np.array([[0.0, 0], [1, 1]]), np.full(2, 0.5), ((0, 1), (0, 1)))
    falling = dataclasses.replace(rising, positions=np.array([[0.0, 1], [1, 0]]))
    assert metric(rising.marginal("v"), falling.marginal("v")) == 0
    assert metric(rising, falling) == pytest.approx(math.sqrt(0.5))
    lopsided = dataclasses.replace(falling, masses=np.array([0.75, 0.25]))
    assert metric(lopsided, dataclasses.replace(lopsided, states=("v", "u"), positions=falling.positions[:, ::-1])) == 0
    with pytest.raises(parspm.InputError, match="the same states"):
        metric(rising, rising.marginal("u"))


def test_the_table_of_equilibria_fits_the_terminal(monkeypatch, capsys):
    model = {
        "domain": [0, 1],
        "mortality": "N - x",
        "integrals": {"N": "1"},
        "initial": {"positions": [1], "masses": [1]},
    }
    parspm.run({"model": model, "equilibria": {}}, "still.h5", workers=1)
    monkeypatch.setenv("COLUMNS", "50")
    main(["show", "still.h5", "--table", "equilibria"])
    fitted = capsys.readouterr().out
    assert max(map(len, fitted.splitlines())) < 50
    assert fitted.split()[:2] == ["branch", "stable"]
    assert "not shown:" in fitted
    main(["show", "still.h5", "--table", "equilibria", "--all"])
    assert "mass_error" in capsys.readouterr().out.splitlines()[0]
