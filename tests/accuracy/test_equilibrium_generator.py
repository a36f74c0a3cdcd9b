"""The generator of equilibria and its scoring, without the solver."""

import dataclasses
import math
from types import SimpleNamespace

import generated_equilibria
import pandas as pd
import pytest
from reference.equilibria import FAMILIES
from reference.equilibrium_cases import Case, State
from reference.equilibrium_scores import Score, judged

BAD_BARS = [math.inf, math.nan, 1e300, -1e-300]
TIME_UNIT = 1e6


@pytest.fixture
def case():
    """A made-up truth with an unstable empty state, and a stable one whose leading eigenvalue is complex."""
    states = [State({"mass": 0}, 1 / TIME_UNIT), State({"mass": 3e-9, "mean": 0.4}, (-1 + 2j) / TIME_UNIT)]
    return Case({}, {"p": 9, "T": TIME_UNIT}, (0.5, 10), lambda _: states, [("invasion", 1)])


def true_row(state, p):
    bars = {f"{name}_error": 1e-9 * abs(value) for name, value in state.results.items()}
    leading = state.leading
    spectrum = {"leading": leading.real, "frequency": leading.imag, "leading_error": 1e-9 * abs(leading)}
    return state.results | bars | spectrum | {"stable": int(leading.real < 0), "p": p}


def score_of(case, state=None, special=None):
    """Judge the true diagram, with these changes to its last state and to its special point."""
    rows = [true_row(true, p) for true in case.states(9) for p in case.span]
    rows[-1] |= state or {}
    point = {"type": "invasion", "p": 1, "p_error": 1e-10} | (special or {})
    order = {"branch": [0, 0, 1, 1], "equilibrium": [0, 1, 2, 3], "bifurcation": math.nan}
    found = SimpleNamespace(
        column=lambda _: [""],
        equilibria=lambda: pd.DataFrame(rows),
        bifurcations=lambda: pd.DataFrame([point]),
        rows_of=lambda _: pd.DataFrame(order),
    )
    return judged(found, case, follows=True)


def last_row(case):
    return true_row(case.states(9)[-1], 9)


def test_the_truth_has_no_fault(case):
    assert score_of(case) == Score(states=4, special=1)


@pytest.mark.parametrize("name", ["mass", "mean", "leading"])
def test_a_value_just_outside_its_bar_is_wrong(case, name):
    assert len(score_of(case, {name: last_row(case)[name] * (1 + 6e-9)}).wrong) == 1


@pytest.mark.parametrize("name", ["mass", "mean", "leading"])
@pytest.mark.parametrize("factor", [1.01, 1000, math.nan])
@pytest.mark.parametrize("bar", BAD_BARS)
def test_no_bar_hides_a_wrong_result(case, name, factor, bar):
    assert len(score_of(case, {name: factor * last_row(case)[name], f"{name}_error": bar}).wrong) == 1


@pytest.mark.parametrize("bar", BAD_BARS)
def test_no_bar_hides_a_misplaced_special_point(case, bar):
    score = score_of(case, special={"p": 1.01, "p_error": bar})
    assert len(score.wrong) == 1 and score.missed == ["invasion at 1"]


@pytest.mark.parametrize("share", [2e-8, math.inf])
def test_a_right_result_may_have_too_wide_a_bar(case, share):
    wide = {"mass_error": share * last_row(case)["mass"]}
    score = score_of(case, wide, special={"p_error": 10 * share})
    assert len(score.too_wide) == 2 and not score.wrong
    looser = dataclasses.replace(case, tolerance=1e-7)
    assert bool(score_of(looser, wide).too_wide) == math.isinf(share)


@pytest.mark.parametrize(
    ("leading", "frequency", "bar", "faults"),
    [
        (-1.05, 0, 0.1, (0, 0)),
        (-1.05, 0, 0.5, (0, 1)),
        (-3, 0, math.inf, (1, 0)),
        (-1, 2, 0.1, (0, 1)),
        (-1, 0, 1e-9, (1, 0)),
    ],
    ids=["old age", "old age, too wide", "far off", "a root, too wide", "no frequency"],
)
def test_only_the_rate_of_old_age_may_have_a_wide_bar(case, leading, frequency, bar, faults):
    row = {"leading": leading, "frequency": frequency, "leading_error": bar}
    score = score_of(case, {name: rate / TIME_UNIT for name, rate in row.items()})
    assert (len(score.wrong), len(score.too_wide)) == faults


@pytest.mark.parametrize(("fault", "code"), [(None, 0), ("wrong", 1), ("too_wide", 1), ("missed", 1)])
def test_the_script_fails_on_each_kind_of_fault(monkeypatch, fault, code):
    score = Score(**{fault: ["something"]} if fault else {})
    monkeypatch.setattr(generated_equilibria, "scored", lambda *_: score)
    assert generated_equilibria.main(["--family", "allee", "--count", "2"]) == code


@pytest.mark.parametrize(("pairs", "code"), [([(-1, -1.01)], 0), ([], 1), ([(-1, 1)], 1), ([(-1, -1000)], 1)])
def test_nudges_must_be_made_and_go_as_predicted(monkeypatch, pairs, code):
    monkeypatch.setattr(generated_equilibria, "nudged", lambda _: pairs)
    assert generated_equilibria.main(["--nudge", "--family", "allee", "--count", "2"]) == code


def test_another_family_changes_no_case(monkeypatch):
    def parameters_drawn_from(*names):
        """Run the script on two cases of each family, as if there were no other families."""
        found, families = set(), {name: FAMILIES[name] for name in names}

        def record(case, _):
            found.add(tuple(case.parameters.items()))
            return Score()

        monkeypatch.setattr("reference.equilibria.FAMILIES", families)
        monkeypatch.setattr(generated_equilibria, "FAMILIES", families)
        monkeypatch.setattr(generated_equilibria, "scored", record)
        generated_equilibria.main(["--count", str(2 * len(names))])
        return found

    before, after = parameters_drawn_from("allee", "stages"), parameters_drawn_from("window", "allee", "stages")
    assert before < after and (len(before), len(after)) == (4, 6)
