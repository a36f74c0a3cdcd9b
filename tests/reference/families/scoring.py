"""Compare solutions with the truth, one by one and in sum."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from reference.bars import in_bars
from reference.families.cases import Case

#: No converged result may be more bars than this from the truth.
MOST_BARS = 10
LEAST_COVERED, LEAST_CONVERGED, MOST_UNSETTLED = 0.99, 0.9, 0.1
PERIOD_TOLERANCE = 0.01
#: parspm takes a scale from its own results, which may exceed the true ones by `MOST_BARS` of the loosest tolerance.
SCALE_MARGIN = 1.01


@dataclass(frozen=True)
class Score:
    """How one solution compares with its truth.

    `ratios` are the true errors in bars, where a bar includes the truth's own error. `widths` are parspm's bars in
    units of the tolerance times the result's scale.

    `settled` says that a verdict was asked for and the truth has settled. A failed task gives none, so it is
    `unsettled` there, and it has not converged.
    """

    number: int
    family: str
    seconds: float
    settled: bool
    unsettled: bool
    converged: bool = False
    ratios: dict[str, float] = field(default_factory=dict)
    widths: dict[str, float] = field(default_factory=dict)
    wrong_verdict: str = ""
    failure: str = ""

    @property
    def far_off(self) -> int:
        return self.converged * sum(ratio > MOST_BARS for ratio in self.ratios.values())

    @property
    def too_wide(self) -> list[str]:
        """The results that are called converged although their bars are not within the tolerance."""
        return [name for name, width in self.widths.items() if self.converged and not 0 <= width <= SCALE_MARGIN]

    @property
    def offences(self) -> list[str]:
        if self.failure:
            return [f"failed: {self.failure}"]
        missed = sorted((name for name, ratio in self.ratios.items() if ratio > 1), key=self.ratios.get, reverse=True)
        found = [
            "FALSE CLAIM" if self.far_off or self.too_wide else "",
            "" if self.converged else "not converged",
            ", ".join(f"{name} off by {self.ratios[name]:.3g} bars" for name in missed),
            ", ".join(f"the bar of {name} is {self.widths[name]:.3g} times its tolerance" for name in self.too_wide),
            self.wrong_verdict and f"WRONG VERDICT {self.wrong_verdict}",
            "unsettled, though the truth has settled" if self.unsettled else "",
        ]
        return [text for text in found if text]


def scored(case: Case, results: Mapping, seconds: float) -> Score:
    """`results` are the scalars of the case's solution."""
    truth, settled = case.truth, case.asks_verdict and case.truth.settled
    converged, ratios, widths = bool(results["converged"]), {}, {}
    for name, value in truth.values.items():
        bar, scale = float(results[f"{name}_error"]), truth.scale(name)
        widths[name] = bar / scale / case.promised_tolerance
        # A bar covers no more than was promised. Without convergence, an error above the scale leaves no right digit.
        widest = SCALE_MARGIN * case.promised_tolerance * scale if converged else scale
        ratios[name] = in_bars(results[name] - value, bar, widest, truth.errors[name])
    state, wrong = results["state"] if case.asks_verdict else "unsettled", ""
    if state not in ("unsettled", *truth.verdicts):
        wrong = f"{state}, not {' or '.join(truth.verdicts)}"
    elif state in ("periodic", "exponential") and truth.period and not _is_near(results["period"], truth.period):
        wrong = f"period {results['period']:.5g}, not {truth.period:.5g}"
    elif state == "exponential" and truth.growth and not _is_near(results["growth_per_period"], truth.growth):
        wrong = f"growth per period {results['growth_per_period']:.5g}, not {truth.growth:.5g}"
    unsettled = settled and state == "unsettled"
    return Score(case.number, case.family.name, seconds, settled, unsettled, converged, ratios, widths, wrong)


def _is_near(found: float, true: float) -> bool:
    return abs(found / true - 1) <= PERIOD_TOLERANCE


def failed(case: Case, reason: str, seconds: float) -> Score:
    settled = case.asks_verdict and case.truth.settled
    return Score(case.number, case.family.name, seconds, settled, settled, failure=reason)


@dataclass(frozen=True)
class Tally:
    """`converged`, `covered` and `unsettled` are shares, and NaN where there is nothing to count."""

    cases: int
    converged: float
    covered: float
    far_off: int
    too_wide: int
    worst: float
    wrong_verdicts: int
    settled: int
    unsettled: float
    failed: int

    @property
    def missed_criteria(self) -> list[str]:
        criteria = {
            f"a converged result is off by more than {MOST_BARS} bars": self.far_off,
            "a converged result's bar is not within its tolerance": self.too_wide,
            f"under {LEAST_COVERED:.0%} of bars cover the truth": self.covered < LEAST_COVERED,
            f"under {LEAST_CONVERGED:.0%} of cases converge": self.converged < LEAST_CONVERGED,
            "a verdict is wrong": self.wrong_verdicts,
            f"over {MOST_UNSETTLED:.0%} of settled cases are called unsettled": self.unsettled > MOST_UNSETTLED,
        }
        return [text for text, missed in criteria.items() if missed]


def tally(scores: Sequence[Score]) -> Tally:
    ratios = [ratio for score in scores for ratio in score.ratios.values()]
    return Tally(
        cases=len(scores),
        converged=_share([score.converged for score in scores]),
        covered=_share([ratio <= 1 for ratio in ratios]),
        far_off=sum(score.far_off for score in scores),
        too_wide=sum(len(score.too_wide) for score in scores),
        worst=max(ratios, default=math.nan),
        wrong_verdicts=sum(bool(score.wrong_verdict) for score in scores),
        settled=sum(score.settled for score in scores),
        unsettled=_share([score.unsettled for score in scores if score.settled]),
        failed=sum(bool(score.failure) for score in scores),
    )


def _share(tests: list[bool]) -> float:
    return sum(tests) / len(tests) if tests else math.nan
