"""The generator of models and its scoring, without the solver."""

import dataclasses
import math
import time
from types import SimpleNamespace

import generated_models
import pytest
from generated_models import OutOfTime, time_limit
from reference.families import FAMILIES
from reference.families.cases import draw_case
from reference.families.family import Problem
from reference.families.scoring import Score, failed, scored, tally
from reference.families.truth import truth_of
from reference.families.units import Units
from reference.sampling import in_turns


def cases(family, count=40):
    return (draw_case(0, family, number) for number in range(count))


def settled_case(family):
    """Return a case that asks for a verdict and has settled, with the default tolerance."""
    case = next(case for case in cases(family) if case.asks_verdict and case.truth.settled)
    return dataclasses.replace(case, tolerance=None)


def perfect_results(case):
    truth = case.truth
    bars = {f"{name}_error": 1e-5 * abs(value) for name, value in truth.values.items()}
    return truth.values | bars | {"converged": 1, "state": truth.verdicts[0], "period": truth.period}


@pytest.fixture(scope="module")
def cycle():
    return settled_case("seasons")


def test_the_seed_the_family_and_the_number_each_change_a_case():
    keys = [(5, "fission", 7), (5, "fission", 7), (6, "fission", 7), (5, "jumps", 7), (5, "fission", 8)]
    first, again, *others = (draw_case(*key) for key in keys)
    assert first.arguments == again.arguments
    assert all(other.units != first.units for other in others)


def test_another_family_changes_no_case(monkeypatch):
    def cases_of_the_script():
        found = {}

        def record(case, _):
            found.setdefault(case.family.name, []).append(case.arguments)
            return Score(case.number, case.family.name, 0, settled=False, unsettled=False, converged=True), None

        monkeypatch.setattr(generated_models, "attempt", record)
        generated_models.main(["--count", str(2 * len(generated_models.FAMILIES))])
        return found

    before = cases_of_the_script()
    more = {"added": dataclasses.replace(FAMILIES["logistic"], name="added")} | FAMILIES
    monkeypatch.setattr("generated_models.FAMILIES", more)
    monkeypatch.setattr("reference.families.cases.FAMILIES", more)
    after = cases_of_the_script()
    assert len(after.pop("added")) == 2
    assert after == before and before.keys() == FAMILIES.keys()


def test_families_take_turns():
    assert in_turns(["a", "b"], 5, first=3) == [("a", 3), ("b", 3), ("a", 4), ("b", 4), ("a", 5)]


@pytest.mark.parametrize("family", FAMILIES)
def test_truths_are_accurate(family):
    for case in cases(family, 2):
        truth = truth_of(case.problem, case.family.counts)
        assert all(map(math.isfinite, truth.values.values()))
        assert truth.errors["mass"] <= 1e-6 * truth.values["mass"] + 1e-200
        for name, error in truth.errors.items():
            assert error <= 1e-5 * truth.scale(name) + 1e-200 < math.inf, name


def test_scales_are_those_of_the_manual():
    """Every peak is 1, and counts twice. That of N lies between the sampled times."""

    def at(t):
        fallen = math.exp(-((t - 2.5) ** 2) * 8)
        return {"mass": math.exp(-t / 100), "N": fallen, "mean": 0, "variance": math.exp(-2 * t), "young": 0}

    truth = truth_of(Problem(10, lambda _: at), {"young": {}}).in_units(Units(time_unit=2, state_unit=3, mass_unit=5))
    expected = {"mass": 5 * math.exp(-0.1), "N": 5 * 2e-9, "young": 0.05 * math.exp(-0.1), "growth_rate": 0.5}
    expected |= {"mean": 3 * math.exp(-10), "variance": 9 * 2e-6}
    assert {name: truth.scale(name) for name in truth.values} == pytest.approx(expected, rel=0.01, abs=0)


@pytest.mark.parametrize("family", ["predation", "gurtin_maccamy", "mackey_glass"])
@pytest.mark.parametrize("attractor", ["stationary", "periodic"])
def test_both_sides_of_a_hopf_bifurcation_settle_as_stated(family, attractor):
    problem = next(case.problem for case in cases(family) if case.problem.attractor == attractor)
    assert truth_of(dataclasses.replace(problem, t_end=5000), {}).settled


def test_the_truth_offends_nothing(cycle):
    score = scored(cycle, perfect_results(cycle), 0)
    assert not score.offences
    assert not tally([score]).missed_criteria


@pytest.mark.parametrize(
    ("name", "change", "missed"),
    [
        ("mass", lambda mass: mass * 1.01, "10 bars"),
        ("mass", lambda mass: mass * 1.00002, "cover"),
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


@pytest.mark.parametrize("name", ["mass", "mean", "variance", "N"])
@pytest.mark.parametrize("bar", [math.inf, math.nan, 1e300, -1e-300, -math.inf])
@pytest.mark.parametrize("converged", [1, 0])
def test_no_bar_hides_a_value_that_is_far_too_large(cycle, name, bar, converged):
    right = perfect_results(cycle)
    wrong = right | {name: 1000 * cycle.truth.scale(name), f"{name}_error": bar, "converged": converged}
    # So many cases are right that the one which has not converged is allowed.
    scores = [scored(cycle, results, 0) for results in [wrong, *[right] * 10]]
    assert scores[0].ratios[name] > 100
    assert ("10 bars" if converged else "cover") in tally(scores).missed_criteria[0]


@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.parametrize("width", [1.1, 1e6, math.inf])
def test_a_right_value_with_too_wide_a_bar_has_not_converged(cycle, tolerance, width):
    case, right = dataclasses.replace(cycle, tolerance=tolerance), perfect_results(cycle)
    tolerated = (tolerance or 1e-4) * right["mass"]
    assert not scored(case, right | {"mass_error": tolerated}, 0).offences
    wide = right | {"mass_error": width * tolerated}
    assert scored(case, wide, 0).offences[0] == "FALSE CLAIM"
    assert tally([scored(case, wide, 0)]).missed_criteria == ["a converged result's bar is not within its tolerance"]
    assert scored(case, wide | {"converged": 0}, 0).offences == ["not converged"]


@pytest.mark.parametrize(("factor", "code"), [(1, 0), (math.inf, 1)])
def test_the_script_fails_on_infinite_bars(monkeypatch, factor, code):
    def solve(case):
        results = perfect_results(case) | {"mass_error": factor * 1e-6 * case.truth.values["mass"]}
        return SimpleNamespace(scalars=results)

    monkeypatch.setattr(generated_models, "compile_family", lambda _: None)
    monkeypatch.setattr("reference.families.cases.Case.solve", solve)
    assert generated_models.main(["--family", "logistic", "--count", "3"]) == code


@pytest.mark.parametrize("name", ["period", "growth_per_period"])
def test_a_pulsed_exponential_needs_its_period_and_growth(name):
    case = settled_case("spawning")
    results = perfect_results(case) | {"growth_per_period": case.truth.growth}
    assert not scored(case, results, 0).offences
    assert scored(case, results | {name: 1.02 * results[name]}, 0).wrong_verdict


def test_a_failure_neither_converges_nor_settles(cycle):
    sums = tally([failed(cycle, "no reason", 0)])
    assert (sums.failed, sums.converged, sums.unsettled) == (1, 0, 1)


def test_the_time_limit():
    with pytest.raises(OutOfTime), time_limit(0.01):
        time.sleep(5)
