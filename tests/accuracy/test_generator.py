"""The generator of models and its scoring, without the solver."""

import dataclasses
import math
import time

import pytest
from generated_models import OutOfTime, time_limit
from reference.families import FAMILIES
from reference.families.cases import case_numbers, draw_case
from reference.families.scoring import failed, scored, tally
from reference.families.truth import truth_of


def cases(family, count=40):
    return (draw_case(0, number) for number in case_numbers(count, [family]))


def perfect_results(case):
    truth = case.truth
    bars = {f"{name}_error": 1e-4 * abs(value) for name, value in truth.values.items()}
    return truth.values | bars | {"converged": 1, "state": truth.verdicts[0], "period": truth.period}


@pytest.fixture(scope="module")
def cycle():
    return next(case for case in cases("seasons") if case.asks_verdict and case.truth.settled)


def test_a_case_depends_only_on_its_seed_and_number():
    assert case_numbers(3, ["fission"]) == case_numbers(9, ["fission"])[:3]
    assert draw_case(5, 77).arguments == draw_case(5, 77).arguments != draw_case(6, 77).arguments


@pytest.mark.parametrize("family", FAMILIES)
def test_truths_are_accurate(family):
    for case in cases(family, 2):
        truth = truth_of(case.problem, case.family.counts)
        assert all(map(math.isfinite, truth.values.values()))
        assert truth.errors["mass"] <= 1e-6 * truth.values["mass"] + 1e-200


@pytest.mark.parametrize("family", ["predation", "gurtin_maccamy", "mackey_glass"])
@pytest.mark.parametrize("attractor", ["stationary", "periodic"])
def test_both_sides_of_a_hopf_bifurcation_settle_as_stated(family, attractor):
    problem = next(case.problem for case in cases(family) if case.problem.attractor == attractor)
    assert truth_of(dataclasses.replace(problem, t_end=5000)).settled


def test_the_truth_offends_nothing(cycle):
    score = scored(cycle, perfect_results(cycle), 0)
    assert not score.offences
    assert not tally([score]).missed_criteria


@pytest.mark.parametrize(
    ("name", "change", "missed"),
    [
        ("mass", lambda mass: mass * 1.01, "10 bars"),
        ("mass", lambda mass: mass * 1.0002, "cover"),
        ("variance", lambda _: math.nan, "10 bars"),
        ("mean_error", lambda _: math.nan, "10 bars"),
        ("converged", lambda _: 0, "converge"),
        ("period", lambda period: period * 2, "verdict"),
        ("state", lambda _: "stationary", "verdict"),
        ("state", lambda _: "unsettled", "unsettled"),
    ],
)
def test_each_fault_misses_its_criterion(cycle, name, change, missed):
    results = perfect_results(cycle)
    score = scored(cycle, results | {name: change(results[name])}, 0)
    assert score.offences
    assert missed in tally([score]).missed_criteria[0]


@pytest.mark.parametrize("name", ["period", "growth_per_period"])
def test_a_pulsed_exponential_needs_its_period_and_growth(name):
    case = next(case for case in cases("spawning") if case.asks_verdict and case.truth.settled)
    results = perfect_results(case) | {"growth_per_period": case.truth.growth}
    assert not scored(case, results, 0).offences
    assert scored(case, results | {name: 1.02 * results[name]}, 0).wrong_verdict


def test_a_failure_neither_converges_nor_settles(cycle):
    sums = tally([failed(cycle, "no reason", 0)])
    assert (sums.failed, sums.converged, sums.unsettled) == (1, 0, 1)


def test_the_time_limit():
    with pytest.raises(OutOfTime), time_limit(0.01):
        time.sleep(5)
