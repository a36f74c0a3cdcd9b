"""Try one case in all its spellings and in the simulator, and sum up many such trials."""

import itertools
import signal
import time
from dataclasses import dataclass, field

from reference.composed import nudges
from reference.composed.agreement import disagreements
from reference.composed.answers import Answer, answer_of
from reference.composed.composing import compose
from reference.composed.records import Term
from reference.composed.rewrites import spellings
from reference.time_limit import OutOfTime, time_limit

#: Each spelling of a case, and its simulations together, may take so many seconds of the processor, with compiling.
SECONDS = 60.0
#: At least this share of the cases must be solved in every spelling.
LEAST_SOLVED = 0.95


@dataclass
class Trial:
    """What came of one case. Each of its spellings has its `rewrites`, and a `shortfall` that is empty if it is solved.

    Of the `states` that the simulator was to check, it `confirmed` some. `unchecked` says why it could not finish.
    """

    number: int
    terms: set[Term]
    rewrites: list[list[str]] = field(default_factory=list)
    shortfalls: list[str] = field(default_factory=list)
    disagreements: list[str] = field(default_factory=list)
    contradictions: list[str] = field(default_factory=list)
    states: int = 0
    confirmed: int = 0
    unchecked: str = ""
    seconds: float = 0.0

    @property
    def is_solved(self):
        return not any(self.shortfalls) and not self.unchecked


def _reason(error):
    return " ".join(f"{type(error).__name__}: {error}".split())


def _attempt(model, spelling, seconds):
    try:
        with time_limit(seconds, signal.ITIMER_PROF):
            return answer_of(model, spelling)
    except (Exception, OutOfTime) as error:
        return Answer(failure=_reason(error))


def compare(trial, answers):
    """Record which spellings fall short, and how any two that have answers disagree."""
    trial.shortfalls = [answer.shortfall for answer in answers]
    for (j, first), (k, second) in itertools.combinations(enumerate(answers), 2):
        if not (first.failure or second.failure):
            faults, is_incomplete = disagreements(first, second)
            trial.disagreements += [f"spellings {j} and {k}: {fault}" for fault in faults]
            if is_incomplete:
                lacking = j if len(first.states) < len(second.states) else k
                trial.shortfalls[lacking] = f"a state is missing. {answers[lacking].warning}"


def simulate(trial, model, answers, seconds=SECONDS):
    """Check the fullest answer. The others must agree with it."""
    answer = max(answers, key=lambda answer: (len(answer.states), not answer.shortfall))
    trial.states = len(answer.states)
    if not (answer.states and nudges.can_simulate(model)):
        return
    try:
        with time_limit(seconds, signal.ITIMER_PROF):
            for state in answer.states:
                fault, is_confirmed = nudges.check_state(model, state)
                trial.contradictions += [fault] if fault else []
                trial.confirmed += is_confirmed
            if fault := nudges.missed_attractor(model, answer.states):
                if answer.warning:
                    trial.shortfalls[answers.index(answer)] = f"{fault}. {answer.warning}"
                else:
                    trial.contradictions.append(fault)
    except (Exception, OutOfTime) as error:
        trial.unchecked = _reason(error)


def try_case(seed, number, seconds=SECONDS):
    """Return the trial, and the answer of each spelling."""
    began, model = time.process_time(), compose(seed, number)
    chosen = spellings(model, seed, number)
    trial = Trial(number, model.terms, [spelling.rewrites(model) for spelling in chosen])
    answers = [_attempt(model, spelling, seconds) for spelling in chosen]
    compare(trial, answers)
    simulate(trial, model, answers, seconds)
    trial.seconds = time.process_time() - began
    return trial, answers


def absent_pairs(term_sets):
    """List the pairs of terms that no model has."""
    return [pair for pair in itertools.combinations(Term, 2) if not any(terms >= set(pair) for terms in term_sets)]


def missed_criteria(trials):
    solved = sum(trial.is_solved for trial in trials)
    criteria = {
        "two spellings disagree": any(trial.disagreements for trial in trials),
        "a simulation contradicts an answer": any(trial.contradictions for trial in trials),
        f"under {LEAST_SOLVED:.0%} of the cases are solved": solved < LEAST_SOLVED * len(trials),
        "a pair of terms does not occur": absent_pairs([trial.terms for trial in trials]),
    }
    return [text for text, is_missed in criteria.items() if is_missed]
