import io
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import cli, document, read_exactly

import parspm
from parspm.report.plotting import KINDS

SPREAD = {"distribution": "uniform", "low": 0, "high": 0.3}
FAILING = [0.1, 0.2, 0.3, 0.4, 99]
# The sections of a job, and the labels of the figure that suits it.
STUDIES = {
    "scan": ({"sweep": {"c": FAILING}, "stationary": {}}, ("c", "state $x$")),
    "phase": ({"sweep": {"c": FAILING, "b": [1, 2, 3, 4]}, "stationary": {}}, ("c", "b")),
    "map": ({"sweep": {"c": FAILING, "b": [1, 2, 3, 4]}}, ("c", "b")),
    "ladder": ({"sweep": {"c": [0.1, 99]}, "ladder": {"levels": 3}}, ("dt", "distance to the next level (rho)")),
    "sweep": ({"sweep": {"c": FAILING, "solver.scheme": ["euler", "strang"]}}, ("c", "mass")),
    "final profiles": ({"sweep": {"c": FAILING}}, ("state $x$", "density")),
    "profiles": ({"sweep": {}, "output": {"times": [0, 5]}}, ("state $x$", "density")),
    "heatmap": ({"sweep": {}, "output": {"times": {"start": 0, "stop": 10, "count": 30}}}, ("time $t$", "state $x$")),
    "bands": ({"sweep": {}, "ensemble": {"parameters": {"c": FAILING}}}, ("time $t$", "mass")),
    "sensitivity": (
        {"sweep": {}, "ensemble": {"method": "sensitivity", "count": 16, "parameters": {"b": SPREAD, "c": SPREAD}}},
        ("Sobol index of mass, with 95% interval", ""),
    ),
}
ALWAYS_DRAWN = ("profiles", "series", "bands")
# How many axes each study varies, and which other kinds can be drawn of it.
DRAWN = {
    "scan": (1, {"scan", "sweep"}),
    "phase": (2, {"scan", "sweep", "phase"}),
    "map": (2, {"scan", "sweep", "phase"}),
    "ladder": (1, {"scan", "sweep", "ladder"}),
    "sweep": (2, {"scan", "sweep", "phase"}),
    "final profiles": (1, {"scan", "sweep"}),
    "profiles": (0, {"heatmap"}),
    "heatmap": (0, {"heatmap"}),
    "bands": (1, {"scan", "sweep"}),
    "sensitivity": (1, {"scan", "sweep", "sensitivity"}),
}
REFUSALS = {
    "scan": "this figure needs 1 varied parameter(s), and there are VARIED",
    "sweep": "this figure needs 1 varied parameter(s), and there are VARIED",
    "phase": "this figure needs 2 varied parameter(s), and there are VARIED",
    "ladder": "the job has no [ladder] section",
    "heatmap": "a heat map needs snapshots. Run with output.times = {start = 0, stop = ..., count = 100}.",
    "map": "a map needs a species with two states. Try the kind profiles.",
    "sensitivity": 'sensitivity indices need an [ensemble] with method = "sensitivity"',
    **dict.fromkeys(
        ("branches", "peaks", "curves", "invasibility"), "this figure needs [equilibria] with `follow` or `trait`"
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_gets_its_figure_and_failures_show(name):
    sections, labels = STUDIES[name]
    results, ax = parspm.run(document(**sections), workers=1), Figure().subplots()
    assert parspm.plot(results, ax=ax, output="figure.png") is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == labels
    failed = results.counts()["failed"]
    assert (f"{failed} failed" in ax.get_title()) == bool(failed)


@pytest.mark.parametrize("all_fail", [False, True], ids=["solved", "all failed"])
@pytest.mark.parametrize("name", STUDIES)
def test_any_kind_draws_or_says_why_not(name, all_fail):
    overrides = {"limits.memory": 1e-3, "solver.particles": 9999} if all_fail else {}
    results = parspm.run(document(**STUDIES[name][0]), workers=1, overrides=overrides)
    assert (results.counts()["done"] == 0) == all_fail
    varied, drawn = DRAWN[name]
    assert set(KINDS) == {*ALWAYS_DRAWN, *REFUSALS}
    for kind in KINDS:
        ax = Figure().subplots()
        if kind in ALWAYS_DRAWN or kind in drawn:
            title = parspm.plot(results, kind, ax=ax).get_title()
            assert title.startswith("job"), kind
            assert ("failed" in title) == bool(results.counts()["failed"]), kind
            assert all_fail or ax.has_data(), kind
        else:
            with pytest.raises(parspm.InputError) as refusal:
                parspm.plot(results, kind, ax=ax)
            assert str(refusal.value) == REFUSALS[kind].replace("VARIED", str(varied))


def test_the_ladder_draws_the_tables_errors():
    results = parspm.run("example1-ladder", overrides={"ladder.levels": 4})
    lines = {line.get_label(): line.get_xydata() for line in parspm.plot(results, ax=Figure().subplots()).lines}
    np.testing.assert_array_equal(lines["measured"], results.table()[["dt", "error"]])
    for order in (1, 2):
        assert np.divide(*np.diff(np.log(lines[f"order {order}"]), axis=0)[0][::-1]) == pytest.approx(order)


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_formats_and_awkward_names(job, suffix, start):
    parspm.plot(parspm.run(job.rename("$\\frac{<b>$.toml")), output=f"figure.{suffix}", row=1)
    assert Path(f"figure.{suffix}").read_bytes().startswith(start)


def test_a_chosen_species_is_the_one_that_is_shown():
    species = {name: {"domain": [0, 1], "initial": mass} for name, mass in (("young", "k"), ("old", "10*k"))}
    job = {"parameters": {"k": 1}, "model": {"species": species}, "solver": {"dt": 1, "t_end": 1, "particles": 2}}
    results = parspm.run(job | {"sweep": {"k": [1, 2, 3]}}, "out.h5", workers=1)
    for column, values in ((None, [1, 2, 3]), ("mean", [0.5] * 3)):
        ax = parspm.plot(results, "sweep", ax=Figure().subplots(), species="young", column=column)
        assert ax.lines[0].get_ydata() == pytest.approx(values)
    with pytest.raises(parspm.InputError, match="Did you mean 'young'"):
        parspm.plot(results, "sweep", ax=Figure().subplots(), species="yung")
    shown = cli("show", "out.h5", "--table", "bands", "--species", "old", "--csv").stdout
    assert read_exactly(io.StringIO(shown))["0.5"].tolist() == pytest.approx([20, 20])
    assert "does not apply" in cli("show", "out.h5", "--table", "series", "--species", "old", code=2).stderr


def test_choices_that_would_be_ignored_are_refused():
    results = parspm.run(document(), workers=1)
    with pytest.raises(parspm.InputError, match="shows no column"):
        parspm.plot(results, "profiles", column="mean")
    with pytest.raises(parspm.InputError, match="not both"):
        parspm.plot(results, row=0, where={"b": 3})


@pytest.mark.parametrize("sections", [{}, {"stationary": {}}], ids=["plain", "with verdicts"])
def test_a_long_scan_draws_evenly_spaced_profiles_and_says_so(sections, monkeypatch):
    results = parspm.run(document(sweep={"b": [5, 1, 4, 2, 3]}, **sections), workers=1)
    whole = parspm.plot(results, "scan", ax=Figure().subplots()).collections[0].get_array()
    monkeypatch.setattr("parspm.report.sweeps._MOST_IMAGE_COLUMNS", 3)
    ax = parspm.plot(results, "scan", ax=Figure().subplots())
    np.testing.assert_array_equal(ax.collections[0].get_array(), whole[:, ::2])
    assert ax.collections[0].get_coordinates()[0, :, 0].tolist() == [0.5, 2.5, 4.5, 5.5]
    assert "the profile of one task in 2 is drawn" in [text.get_text() for text in ax.get_legend().texts]
