"""Compose seeded random models, and check that their spellings and the simulator agree on the equilibria."""

import argparse
import collections
import functools
import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from reference.composed.answers import equilibria_job
from reference.composed.composing import compose
from reference.composed.records import Term
from reference.composed.rendering import as_job_file
from reference.composed.rewrites import spellings
from reference.composed.trials import SECONDS, Trial, absent_pairs, missed_criteria, try_case

#: At most so many of the pairs that do not occur are printed.
MOST_PRINTED = 10


def trial_of(seed: int, seconds: float, number: int) -> Trial:
    return try_case(seed, number, seconds)[0]


def trials_of(seed: int, numbers: Sequence[int], seconds: float, workers: int) -> Iterator[Trial]:
    attempt = functools.partial(trial_of, seed, seconds)
    if workers == 1:
        yield from map(attempt, numbers)
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(attempt, numbers)


def print_trial(trial: Trial) -> None:
    lines = [f"case {trial.number}: {trial.confirmed} of {trial.states} states confirmed, {trial.seconds:.1f} s"]
    lines += [f"DISAGREEMENT of {fault}" for fault in trial.disagreements]
    lines += [f"CONTRADICTION: {fault}" for fault in trial.contradictions]
    for k, (rewrites, shortfall) in enumerate(zip(trial.rewrites, trial.shortfalls, strict=True)):
        if shortfall:
            lines.append(f"unsolved in spelling {k} ({', '.join(rewrites) or 'plain'}): {shortfall}")
    if trial.unchecked:
        lines.append(f"not simulated: {trial.unchecked}")
    print("\n    ".join(lines), flush=True)


def print_case(seed: int, number: int, seconds: float) -> Trial:
    model = compose(seed, number)
    trial, answers = try_case(seed, number, seconds)
    print(f"# Terms: {', '.join(term.value for term in Term if term in model.terms)}\n")
    for k, (spelling, answer) in enumerate(zip(spellings(model, seed, number), answers, strict=True)):
        print(f"# Spelling {k}: {', '.join(trial.rewrites[k]) or 'plain'}")
        print(as_job_file(equilibria_job(model, spelling)), end="")
        for state in answer.states:
            print(f"# {state}: stable = {state.stable}, leading = {state.leading:.8g} ± {state.leading_error:.1g}")
        print(f"# {answer.failure or answer.warning or 'No warning.'}\n")
    print_trial(trial)
    return trial


def print_shares(trials: Sequence[Trial]) -> None:
    """Show where the unsolved are: terms are judged by the plain spelling, and rewrites where that one is solved."""
    solved = collections.defaultdict(list)
    for term in Term:
        solved[term.value] = [not trial.shortfalls[0] for trial in trials if term in trial.terms]
    for trial in (trial for trial in trials if not trial.shortfalls[0]):
        for rewrites, shortfall in zip(trial.rewrites, trial.shortfalls, strict=True):
            for rewrite in rewrites:
                solved[rewrite].append(not shortfall)
    print(f"\n{'term or rewrite':<36}{'jobs':>6}{'solved':>8}")
    for name, outcomes in solved.items():
        print(f"{name:<36}{len(outcomes):>6}{sum(outcomes):>8}")


def print_summary(trials: Sequence[Trial]) -> None:
    count, solved = len(trials), sum(trial.is_solved for trial in trials)
    plainly = sum(not trial.shortfalls[0] for trial in trials)
    print(f"\n{count} cases: {solved / count:.1%} solved in every spelling, {plainly / count:.1%} in the plain one.")
    confirmed, states = sum(trial.confirmed for trial in trials), sum(trial.states for trial in trials)
    print(f"The simulator confirmed the stability of {confirmed} of {states} states.")
    print(f"Cases with disagreements: {[trial.number for trial in trials if trial.disagreements] or 'none'}")
    print(f"Cases with contradictions: {[trial.number for trial in trials if trial.contradictions] or 'none'}")
    absent = [f"{one.value} with {other.value}" for one, other in absent_pairs([trial.terms for trial in trials])]
    shown = "; ".join(absent[:MOST_PRINTED]) + ("; ..." if len(absent) > MOST_PRINTED else "")
    print(f"No pair of the {len(Term)} terms is impossible, and {len(absent)} do not occur. {shown}".rstrip())


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--case", type=int, metavar="N", help="print this case's spellings as jobs, with their results")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="of the processor, for each spelling")
    arguments = parser.parse_args(argv)
    if min(arguments.count, arguments.workers, arguments.seconds) <= 0:
        parser.error("--count, --workers and --seconds must be positive")
    if arguments.case is not None:
        trial = print_case(arguments.seed, arguments.case, arguments.seconds)
        return int(bool(trial.disagreements or trial.contradictions or not trial.is_solved))
    numbers, trials = range(arguments.first, arguments.first + arguments.count), []
    for trial in trials_of(arguments.seed, numbers, arguments.seconds, arguments.workers):
        trials.append(trial)
        print_trial(trial)
    print_shares(trials)
    print_summary(trials)
    missed = missed_criteria(trials)
    print(f"Missed: {'; '.join(missed)}." if missed else "Every criterion is met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
