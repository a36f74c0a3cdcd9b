"""A seeded case of each family. scripts/generated_models.py runs enough of them to judge the shares closely."""

from generated_models import score_cases
from reference.families import FAMILIES
from reference.families.cases import case_numbers
from reference.families.scoring import tally

SEED = 0


def test_bars_and_verdicts():
    # No case may fail for being slow on a busy machine.
    scores = list(score_cases(SEED, case_numbers(len(FAMILIES)), seconds=300))
    report = "\n".join(f"--seed {SEED} --case {s.number}: {'; '.join(s.offences)}" for s in scores if s.offences)
    assert {score.family for score in scores} == set(FAMILIES)
    assert not any(score.failure for score in scores), report
    assert not tally(scores).missed_criteria, report
