"""Jobs on which a plausible step, tolerance or count of points gives a wrong answer unless it is checked."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from reference.families.cases import DEFAULT_TOLERANCE
from reference.families.scales import GROWTH_SHARE
from reference.families.scoring import SCALE_MARGIN
from scipy.optimize import brentq

import parspm

JOBS = Path(__file__).with_name("jobs")
LAGGING = {"rate": "300*(N^4 - R)", "initial": 1}
CHOSEN = {"solver.dt": None, "solver.particles": None}


def solved(name, overrides=None):
    return parspm.run(JOBS / f"{name}.toml", workers=1, overrides=overrides).table().to_dict("records")


def assert_right(row, slack=0.0, **truth):
    """`slack` is the relative error of the right answer itself. Each bar must be within the default tolerance."""
    assert (row["converged"], row["message"]) == (1, "")
    for name, value in truth.items():
        assert abs(row[name] - value) <= row[f"{name}_error"] + slack * abs(value), name
        scale = abs(row[name])
        if name == "growth_rate":
            scale = max(scale, 1 / (GROWTH_SHARE * row["t"]))
        elif name == "mean":
            scale = max(scale, math.sqrt(row["variance"]))
        assert row[f"{name}_error"] <= SCALE_MARGIN * DEFAULT_TOLERANCE * scale, name


def suggested_step(row):
    return float(re.search(r"does not resolve the run at t = .*Use dt = (\S+) or less", row["message"])[1])


@pytest.mark.parametrize("dt", [0.1, 2, 50])
def test_a_death_paired_with_a_birth_loses_nobody(dt):
    (row,) = solved("step-conservation", {"solver.dt": dt})
    assert row["mass"] == pytest.approx(1, abs=1e-11)
    assert bool(row["message"]) == (dt > 0.1)
    assert row["state"] == "stationary" or dt > 2


@pytest.mark.parametrize("dt", [0.03, 1, 10])
def test_no_kind_of_move_loses_anybody(dt):
    rate = "3*x^2*(1 + sin(t))/(1 + N*rivals)"
    common = {"domain": [0, 1], "growth": "x*(1 - x)", "initial": "1", "mortality": f"4*{rate}"}
    moves = [{"at": 0.2}, {"at": "x/2"}, {"kernel": "exp(-((y - x)/0.1)^2)"}, {"kernel": "y"}]
    species = {
        name: common | {"births": [move | {"rate": rate, "into": into, "support": [0, 1]} for move in moves[2:]]}
        for name, into in ("ab", "ba")
    }
    for name, into in ("aa", "ba"):
        species[name]["births"] += [move | {"rate": rate, "into": into} for move in moves[:2]]
    model = parspm.Model(species=species, integrals={"N": "x"}, interactions={"rivals": "1/(1 + (x - y)^2)"})
    assert parspm.solve(model, dt=dt, t_end=20, particles=16).series["mass"] == pytest.approx(2, rel=1e-12)


@pytest.mark.slow
def test_fast_jumps():
    slow, *fast = solved("step-fast-jumps")
    assert (slow["mass"], slow["message"]) == (pytest.approx(0.9, abs=1e-3), "")
    assert [suggested_step(row) for row in fast] == pytest.approx([0.1 * 0.03**2 / 0.02, 0.1 * 0.01**2 / 0.02], rel=0.2)
    for row in solved("step-fast-jumps", CHOSEN):
        assert_right(row, slack=0.2 * row["h"] ** 2, mass=0.9)
        assert_right(row, slack=2 * row["h"] ** 2, variance=0.1)
        assert row["state"] == "stationary"


@pytest.mark.slow
def test_a_fast_change_of_stage():
    assert [suggested_step(row) for row in solved("step-fast-stage")] == pytest.approx([1e-3, 1e-4], rel=0.2)
    for row, mass in zip(solved("step-fast-stage", CHOSEN), (82.29, 85.73), strict=True):
        k = row["k"]
        rate = brentq(lambda r: r + 0.5 - math.exp(-2 * (r + 0.2)) * k / (k + r + 0.2), 0, 1)  # noqa: B023
        assert row["mass"] == pytest.approx(mass, abs=0.005 + row["mass_error"])
        assert abs(row["growth_rate"] - rate) <= row["growth_rate_error"] < 2e-5
        assert row["mass_error"] < 1e-3 * mass


def test_a_short_season():
    assert [row["mass"] for row in solved("step-season")] == pytest.approx([math.exp(2)] * 3, rel=5e-3)
    (row,) = solved("step-season", CHOSEN | {"sweep": None})
    assert_right(row, mass=math.exp(2))


def test_too_large_a_step():
    (row,) = solved("step-too-large")
    (advised,) = solved("step-too-large", {"solver.dt": suggested_step(row)})
    assert (advised["message"], advised["mean"]) == ("", pytest.approx(5 / 10.1, rel=2e-3))
    (row,) = solved("step-too-large", CHOSEN)
    assert_right(row, mass=1, mean=5 / 10.1)
    assert (row["state"], row["peaks"]) == ("stationary", 1)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"mortality": "30*(N - 0.9)", "integrals": {"N": "1"}}, "mass changes at a rate"),
        ({"mortality": "100*exp(-((t - 3.03)/0.01)^2)"}, "t = 3, where the rates change with time"),
        ({"mortality": "where(N > 0.5, 0.1, 0.01)", "integrals": {"N": "1"}}, "N switches a rate near t = 7"),
        ({"growth": "1 - x", "mortality": lambda x: 0.1 if x < 0.7 else 0.2}, "jumps at x = 0.7 inside a Python"),
        ({"mortality": "R*0.5", "integrals": {"N": "1"}, "environment": {"R": LAGGING}}, "R changes at a rate"),
    ],
    ids=["feedback", "pulse", "switch", "hidden jump", "lag"],
)
def test_other_ways_in_which_a_step_can_fail_are_said(model, cause):
    model = parspm.Model(domain=[0, 1], initial="1", **model)
    assert cause in parspm.solve(model, dt=0.1, t_end=10).message
    assert parspm.solve(model, t_end=10).message == ""


def test_a_run_too_long_to_check_against_a_brief_event_says_so():
    model = parspm.Model(domain=[0, 1], initial="1", mortality="100*exp(-((t - 3.03)/0.01)^2)")
    assert "too long to check" in parspm.solve(model, dt=0.1, t_end=3e5, particles=1).message


@pytest.mark.parametrize("bands", [100, 200])
def test_more_jumps_than_the_cells_are_cut_at_are_said(bands):
    mortality, births = "1 + floor(bands*x)/bands", [{"rate": 1, "at": "x/2"}]
    model = parspm.Model(parameters={"bands": bands}, domain=[0, 1], initial="1", mortality=mortality, births=births)
    assert ("Cells are cut at up to 128" in parspm.solve(model, dt=0.05, t_end=1).message) == (bands > 128)


def test_an_epidemic_long_before_the_end():
    (row,) = solved("tolerance-epidemic")
    assert_right(row, S=brentq(lambda s: math.log(s) + 2 * (1 - s + 1e-6), 0.01, 0.9, xtol=1e-14))


def test_levels_that_die_out_are_no_evidence():
    (row,) = solved("tolerance-logistic")
    assert_right(row, mass=1, mean=0.5)
    assert row["state"] == "stationary"


def test_the_readmes_model():
    (row,) = solved("tolerance-readme")
    assert_right(row, slack=2e-4, mass=1.6016533)  # the peaks are still narrowing
    assert row["peaks"] == 2


def test_a_narrow_kernel():
    (row,) = solved("resolution-kernel")
    assert re.search(r"kernel is not resolved.* at 2\.5 ± .* the kernel 1 ± 0\.2\. Remove points", row["message"])
    (row,) = solved("resolution-kernel", {"model.births[1].points": None})
    assert_right(row, slack=1e-8, mass=2, mean=25.5)


def test_six_decades():
    (row,) = solved("resolution-wide-range")
    assert [row["mass"], row["mean"]] == pytest.approx([21.85, 7.769], rel=2e-3)
    (row,) = solved("resolution-wide-range", CHOSEN)
    assert_right(row, slack=3e-4, mass=21.85, mean=7.769)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("daphnia", {"food": 1.155222769, "mass": 2.663910827, "length": 1.298077348}),
        ("example3", {"growth_rate": 0.0613926583}),
    ],
)
def test_examples_need_only_an_end(name, truth):
    t_end = {"daphnia": 300, "example3": 500}[name]
    assert_right(parspm.run(name, overrides={"solver": {"t_end": t_end}}).table().iloc[0], slack=1e-8, **truth)


@pytest.mark.parametrize(
    ("name", "t_end", "mass"),
    [("example1-ladder", 10, 1), ("example1-transient", 10, 0.925018146959), ("nonlinear-exact", 4, 0.173497597278)],
)
def test_ladders_need_only_an_end(name, t_end, mass):
    table = parspm.run(name, overrides={"solver": {"t_end": t_end}, "ladder.levels": 5}).table()
    assert table["dt"][1:].tolist() == (table["dt"][:-1] / 2).tolist()
    assert -np.diff(np.log2(np.abs(table["mass"] - mass)))[1:] == pytest.approx(2, abs=0.15)


def test_scans_need_only_an_end():
    """At A = 2 the middle of the profile is nearly level, and its cells are of several widths."""
    table = parspm.run("example2-scan", overrides={"solver": {"t_end": 10_000}, "sweep.A": [0.5, 1.5, 2, 2.5]}).table()
    assert table["peaks"].tolist() == [1, 2, 2, 3]
    assert table["converged"].all() and (table["state"] == "stationary").all()
    # Those of the paper's scheme, which at rest has no error of its step.
    assert table["mass"][[0, 1, 3]].tolist() == pytest.approx([0.4999999406, 1.6017938412, 2.9575858245], rel=1e-6)
