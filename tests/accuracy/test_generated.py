"""A few seeded cases of each family. scripts/generated_models.py runs enough of them to judge the shares."""

import pytest
from generated_models import score_cases
from reference.families import FAMILIES
from reference.families.cases import case_numbers

SEED, CASES = 0, 3


@pytest.mark.parametrize("family", FAMILIES)
def test_bars_and_verdicts(family):
    scores = list(score_cases(SEED, case_numbers(CASES, [family])))
    report = "\n".join(f"--seed {SEED} --case {s.number}: {'; '.join(s.offences)}" for s in scores if s.offences)
    assert not any(score.failure or score.far_off or score.wrong_verdict for score in scores), report
    # A missed bar, a missed tolerance or a needless `unsettled` is allowed now and then.
    assert sum(bool(score.offences) for score in scores) <= 1, report
