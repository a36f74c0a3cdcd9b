"""A seeded case of some families. scripts/generated_models.py runs enough of all to judge the shares."""

import pytest
from generated_models import attempt, score_case
from reference.families import FAMILIES
from reference.families.cases import case_from
from reference.families.family import Draw

FEW = ["logistic", "seasons", "competition", "house_of_cards", "endemic", "infection", "spawning", "spreading"]
#: No case may fail for being slow on a busy machine.
SECONDS = 300


@pytest.mark.parametrize("family", FEW)
def test_bars_and_verdicts(family):
    assert not score_case(0, family, 0, SECONDS).offences, f"--seed 0 --family {family} --case 0"


def test_levels_that_show_a_higher_order_by_chance():
    score = score_case(1224, "organs", 8, SECONDS)
    assert not score.offences


def test_a_result_that_shows_the_order_beside_others_that_do_not():
    assert not any("variance" in offence for offence in score_case(1225, "chemostat", 15, SECONDS).offences)


def test_long_steps_stop_short_of_a_brief_event():
    assert not score_case(1224, "pulse", 1, SECONDS).offences


def test_the_steps_own_noise_is_no_subharmonic():
    """In this seasonal case it widens from turn to turn by chance, and over two turns does not."""
    score, _ = attempt(case_from(Draw(1221, 975), FAMILIES["arrivals"]), SECONDS)
    assert score.converged and not score.wrong_verdict, score.offences
