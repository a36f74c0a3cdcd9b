"""A seeded case of some families. scripts/generated_models.py runs enough of all to judge the shares."""

import pytest
from generated_models import score_case
from reference.families.cases import case_numbers

SEED = 0
FEW = ["logistic", "seasons", "competition", "house_of_cards", "endemic", "infection", "spawning", "spreading"]


@pytest.mark.parametrize("family", FEW)
def test_bars_and_verdicts(family):
    # No case may fail for being slow on a busy machine.
    score = score_case(SEED, case_numbers(1, [family])[0], seconds=300)
    assert not score.offences, f"--seed {SEED} --case {score.number}"


def test_the_steps_own_noise_is_no_subharmonic(monkeypatch):
    """In this seasonal case it widens from turn to turn by chance, and over two turns does not."""
    monkeypatch.setattr("reference.families.cases._family_of", lambda _: "arrivals")
    assert not score_case(1221, 975).wrong_verdict
