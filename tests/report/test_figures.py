"""The default figure of a job shows its right answer."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from support import ROOT, document

import parspm
from parspm.cli import main
from parspm.measures import Measure
from parspm.report.densities import Window, profile_of
from parspm.report.scales import spans_decades, states_span_decades
from parspm.studies.simulate.extremes import extremes_between

JOBS, ACCURACY = Path(__file__).parent / "jobs", ROOT / "tests" / "accuracy" / "jobs"


def drawn(results, kind="auto", **choices):
    """The axes, saved once so that all of it must render, and its lines by their labels."""
    ax = parspm.plot(results, kind, ax=Figure().subplots(), output="figure.png", **choices)
    return ax, {line.get_label(): line.get_xydata().T for line in ax.lines}


def solved(path, **overrides):
    return parspm.run(path, workers=1, overrides=overrides)


def maxima(values):
    return values[1:-1][(values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])]


@pytest.mark.parametrize("overrides", [{}, {"stationary": None}], ids=["with a verdict", "without"])
def test_every_maximum_of_a_cycle_is_drawn(overrides):
    results = solved(JOBS / "figure-aliasing.toml", **overrides)
    ax, _ = drawn(results, "series" if overrides else "auto")
    times, mass = ax.lines[0].get_xydata().T
    assert len(results.series()) == 201
    assert maxima(mass[times > 50]) == pytest.approx([9.787] * 45, rel=2e-3)
    assert -maxima(-mass[times > 50]) == pytest.approx([1.1503] * 45, rel=5e-3)


def test_extremes_are_on_the_users_clock():
    model = {"domain": [0, 1], "mortality": "-2*pi*cos(2*pi*t)", "initial": {"positions": [0.5], "masses": [1]}}
    job = {"model": model, "solver": {"t_start": 1990, "t_end": 2000, "dt": 0.005}, "output": {"samples": 10}}
    results = parspm.run(job, workers=1)
    assert results.series()["mass"].tolist() == pytest.approx([1] * 11)
    turns = results.rows_of("series_extremes").query("column == 'mass'")
    assert turns["t"].tolist() == pytest.approx(1990.25 + np.arange(20) / 2, abs=1e-3)
    assert turns["value"].tolist() == pytest.approx([np.e, 1 / np.e] * 10, rel=1e-3)


def test_extremes_are_found_when_every_sample_has_the_same_phase():
    times = np.arange(0, 401) / 20
    saw = 1 + (np.arange(401) + 7) % 20
    rows = extremes_between(
        np.column_stack([times, np.sin(2 * np.pi * times + 1), saw, times]), np.arange(0, 401, 20), "tsrq"
    )
    assert rows[:, 0].tolist() == sorted(rows[:, 0])
    assert sorted(rows[rows[:, 1] == 2, 2]) == pytest.approx([-1] * 20 + [1] * 20, abs=3e-4)
    assert sorted(rows[rows[:, 1] == 1, 2]) == [1] * 20 + [20] * 20  # a jump does not overshoot
    assert len(rows) == 80


def bars(ax):
    """The range that is drawn at each value of the parameter."""
    segments = [segment for part in ax.collections if hasattr(part, "get_segments") for segment in part.get_segments()]
    return {round(segment[0, 0], 9): segment[:, 1].tolist() for segment in segments}


def test_a_sweep_that_cycles_shows_the_range():
    results = solved(JOBS / "figure-cycles.toml")
    for choices in ({}, {"column": "mass"}):
        ax, _ = drawn(results, **choices)
        (p, mean), ranges = ax.lines[0].get_xydata().T, bars(ax)
        assert (ax.get_ylabel(), ax.get_yscale()) == ("mass", "linear")
        assert list(ranges) == pytest.approx(p[p > 1.8])
        assert (np.diff(mean) > 0).all()
        # At rest there are log(P/δ) adults, and δτ juveniles for each.
        assert mean[1:5] == pytest.approx(np.log(p[1:5] / 0.175) * (1 + 0.175 * 15), rel=1e-3)
        assert np.add(ranges[2.8], 2 * np.array(ranges[3.1])) / 3 == pytest.approx([4.87, 17.93], rel=5e-3)
    ax, _ = drawn(solved(JOBS / "figure-cycles.toml", **{"stationary": None, "sweep.P": [1, 3]}))
    assert bars(ax) == {3: pytest.approx([4.87, 17.93], rel=5e-3)}
    plane = solved(JOBS / "figure-cycles.toml", **{"sweep.P": [1, 3], "sweep.delta": [0.17, 0.175]})
    ax, lines = drawn(plane, "phase", column="mass")
    assert ax.collections[0].get_array()[:, 1].tolist() == plane.column("mass_mean")[2:].tolist()
    assert lines["mean of a cycle"][0].tolist() == [3, 3]


def test_a_sweep_with_too_many_series_to_read_says_so(monkeypatch):
    monkeypatch.setattr("parspm.analysis.cycles._MOST_SERIES_READ", 1)
    results = solved(JOBS / "figure-cycles.toml", **{"stationary": None, "sweep.P": [1, 3]})
    with pytest.warns(UserWarning, match="too many to search for oscillations"):
        ax, _ = drawn(results, column="mass")
    assert ax.lines[0].get_ydata().tolist() == results.column("mass").tolist()


def test_a_smooth_wave_is_drawn_smooth():
    _, lines = drawn(solved(JOBS / "figure-ripples.toml"))
    for time in (50, 100, 150, 200):
        x, density = lines[f"t = {time}"]
        bulk = density[density > 0.02]
        assert maxima(bulk) == pytest.approx([1.19], abs=0.006)
        assert x[density.argmax()] == pytest.approx(0.02 * time - 0.2, abs=0.02)
        assert np.abs(density - 1.19 * np.exp(-((x - 0.02 * time + 0.206) ** 2) / (2 * 0.0968))).max() < 0.015


@pytest.mark.slow
def test_a_size_spectrum_gets_logarithmic_axes():
    results = solved(JOBS / "figure-spectrum.toml")
    ax, lines = drawn(results)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    x, density = lines["t = 20"][:, lines["t = 20"][0] < 5e4]
    assert (x[0], x[-1]) == pytest.approx((1e-3, 5e4), rel=0.05)

    def growth(x):
        return 10 * x**0.75 * (1 - (x / 1e5) ** 0.25)

    # Behind the first cohort the flux is steady, and falls by mortality over growth.
    loss = solve_ivp(
        lambda u, _: 5 * np.exp(0.75 * u) / growth(np.exp(u)), np.log(x[[0, -1]]), [0], t_eval=np.log(x), rtol=1e-8
    )
    errors = np.abs(density * growth(x) / (1e9 * np.exp(-loss.y[0])) - 1)
    assert errors[x < 500].max() < 0.01
    assert errors.max() < 0.1
    assert (np.diff(density) < 0).all()
    ax, _ = drawn(results, xscale="linear", yscale="linear")
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "linear")


def test_each_species_has_its_curve_and_their_sum_is_flat():
    results = solved(ACCURACY / "verdict-sir.toml")
    ax, lines = drawn(results)
    assert list(lines) == ["S", "I", "R", "total, t = 400"]
    assert (len(ax.collections), ax.get_yscale()) == (0, "log")  # no atoms, and the few infected can be seen
    assert lines["total, t = 400"][1] == pytest.approx(1 / 75, rel=0.01)
    for name in "SIR":
        x, density = lines[name]
        assert np.trapezoid(np.nan_to_num(density), x) == pytest.approx(results.column(f"mass_{name}")[0], rel=5e-3)
    ages, susceptible = lines["S"]
    assert susceptible == pytest.approx(np.exp(-ages / (75 * results.column("mass_S")[0])) / 75, rel=0.01)
    assert list(drawn(results, "series")[1]) == ["S", "I", "R"]
    assert list(drawn(results, species="I")[1]) == ["t = 400"]


def test_a_condensate_stands_on_its_density():
    """On a grid of traits the atom falls short by about twice the spacing, so the job's own 50 are too few."""
    births = [{"rate": "2", "at": "x"}, {"rate": "u", "kernel": "y", "points": 100}]
    results = solved(ACCURACY / "readout-peaks.toml", **{"model.births": births, "solver.particles": 100})
    ax, lines = drawn(results)
    x, density = lines["u = 0.3"]
    assert density[x > 0.3] == pytest.approx(1.02, rel=0.04)
    ((position, height),) = ax.collections[1].get_offsets()
    assert position < 0.02
    assert height * ax.child_axes[0].get_ylim()[1] / ax.get_ylim()[1] == pytest.approx(0.68, abs=0.03)
    x, density = lines["u = 1"]
    total = results.column("total")[1]
    assert density == pytest.approx(2 * total * x / (x + total - 1), abs=0.01)
    ax, _ = drawn(results, "scan")
    assert ax.collections[1].get_offsets().tolist() == [
        [0.3, pytest.approx(0, abs=0.02)],
        [1, pytest.approx(1, abs=0.02)],
    ]
    assert ax.collections[0].get_array()[120, 0] > 0.5


def test_smoothing_takes_out_ripples_and_keeps_jumps_waves_and_holes():
    x, window = (np.arange(300) + 0.5) / 300, Window(0, 1)
    at = np.linspace(0.05, 0.95, 200)

    def seen(positions, density):
        return profile_of(Measure(positions, density / 300, (0, 1)), window).at(at)

    noise = 1 + 0.2 * np.cos(2.3 * np.arange(300))
    assert seen(x, (1 + x) * noise) == pytest.approx(1 + at, rel=0.01)
    assert seen(x, 2 + np.sin(60 * x)) == pytest.approx(2 + np.sin(60 * at), abs=0.01)

    def peak_with_shoulders(x):
        return 4 * np.exp(-(((x - 0.5) / 0.011) ** 2)) + 0.1 + 0.03 * np.cos(190 * (x - 0.5))

    assert seen(x, peak_with_shoulders(x)) == pytest.approx(peak_with_shoulders(at), rel=0.15)
    away = np.abs(at - 0.5) > 0.005
    assert seen(x, np.where(x < 0.5, 1.0, 3.0))[away] == pytest.approx(np.where(at < 0.5, 1, 3)[away], abs=1e-6)
    apart = np.abs(x - 0.5) > 0.2
    assert seen(x[apart], np.ones(apart.sum())) == pytest.approx(1.0 * (np.abs(at - 0.5) > 0.2))


def test_what_counts_as_several_decades():
    times = np.linspace(0, 100, 201)
    assert spans_decades(np.exp(0.1 * times))
    assert spans_decades([1e-40, 1e-20, 1])
    assert not spans_decades(1 / (1 + 1e6 * np.exp(-times)))  # a plateau that is soon reached
    assert not spans_decades([1e-33, 1e-32, 0.1, 0.2])  # rounding, where the truth is 0
    assert not spans_decades([-1, 1e-3, 1e3])
    ages, sizes = np.arange(0.01, 300, 0.02), np.geomspace(1e-3, 1e5, 500)
    assert not states_span_decades([Measure(ages, np.exp(-ages))])
    assert states_span_decades([Measure(sizes, sizes**-0.3)])


def test_scales_by_flag(job, capsys):
    results = parspm.run(job, "job.h5", workers=1, overrides={"sweep.c": [0, 0.1], "output.times": [0, 5]})
    for kind in ("profiles", "series", "sweep", "scan", "heatmap", "bands"):
        ax, _ = drawn(results, kind, xscale="log", yscale="log")
        assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log"), kind
        assert min(*ax.get_xlim(), *ax.get_ylim()) > 1e-12, kind
    assert main(["plot", "job.h5", "--kind", "phase", "--xscale", "log"]) == 0
    assert main(["plot", "job.h5", "--kind", "phase", "--yscale", "log"]) == 2
    assert "not all values of c are positive" in capsys.readouterr().err
    with pytest.raises(parspm.InputError, match="Did you mean 'log'"):
        parspm.plot(results, xscale="logg")


NAMES = {
    "labels": {"x": "length", "b": r"cost in $ and $\frac{<b>", "mass": "fish"},
    "units": {"x": "cm", "t": "days", "mass": "1/m²", "b": "€"},
}


def test_labels_and_units_come_from_the_job_and_stay_text():
    results = parspm.run(document(**NAMES), workers=1)
    ax, _ = drawn(results)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("length (cm)", "density (1/m²/cm)")
    ax, _ = drawn(results, column="variance")
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"cost in \$ and \$\frac{<b> (€)", "variance (cm²)")
    ax, _ = drawn(results, "series", row=0)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time $t$ (days)", "fish (1/m²)")
    assert ax.get_title() == r"job (cost in \$ and \$\frac{<b> = 2 €)"
    with pytest.raises(parspm.InputError, match=r"units\.mas: .*Did you mean 'mass'"):
        parspm.run(document(units={"mas": "kg"}))


def test_new_labels_reach_a_finished_output_and_solve_nothing():
    before = parspm.run(document(), "out.h5", workers=1).ledger()
    after = parspm.run(document(**NAMES), "out.h5", workers=1)
    assert after.ledger().equals(before)
    assert drawn(after)[0].get_xlabel() == "length (cm)"


def test_a_sweep_has_a_line_for_each_species():
    species = {name: {"domain": [0, 1], "initial": mass} for name, mass in (("young", "k"), ("old", "10*k"))}
    job = {"parameters": {"k": 1}, "model": {"species": species}, "solver": {"dt": 1, "t_end": 1, "particles": 2}}
    results = parspm.run(job | {"sweep": {"k": [1e-3, 1, 1e3]}, "labels": {"old": "adults"}}, workers=1)
    ax, lines = drawn(results, column="mass")
    assert {name: line[1].tolist() for name, line in lines.items()} == {
        "young": pytest.approx([1e-3, 1, 1e3]),
        "adults": pytest.approx([1e-2, 10, 1e4]),
    }
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
