"""A seeded case of each family. scripts/generated_models.py runs enough of them to judge the shares closely."""

import functools

import pytest
from generated_models import score_case
from reference.families import FAMILIES
from reference.families.cases import case_numbers
from reference.families.scoring import tally

SEED = 0


@functools.cache
def score_of(family):
    # No case may fail for being slow on a busy machine.
    return score_case(SEED, case_numbers(1, [family])[0], seconds=300)


def report(*scores):
    return "\n".join(f"--seed {SEED} --case {s.number}: {'; '.join(s.offences)}" for s in scores if s.offences)


@pytest.mark.parametrize("family", FAMILIES)
def test_bars_and_verdicts(family):
    score = score_of(family)
    assert not (score.failure or score.far_off or score.wrong_verdict), report(score)


def test_the_shares_that_converge_and_are_covered():
    scores = list(map(score_of, FAMILIES))
    assert not tally(scores).missed_criteria, report(*scores)


def test_the_steps_own_noise_is_no_subharmonic(monkeypatch):
    """In this seasonal case it widens from turn to turn by chance, and over two turns does not."""
    monkeypatch.setattr("reference.families.cases._family_of", lambda _: "arrivals")
    assert not score_case(1221, 975).wrong_verdict
