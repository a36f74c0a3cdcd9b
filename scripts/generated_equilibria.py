"""Solve seeded random models whose equilibria are known, and list what is wrong or missed."""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from reference.equilibria import FAMILIES, draw_case
from reference.equilibrium_scores import Score, nudged, scored
from reference.sampling import in_turns

#: The manual lists what a search can miss. At most this share of the runs may miss something.
MOST_INCOMPLETE = 0.05
#: At least this share of the simulated exponents must be close to the predicted ones. Each is fitted to a short run
#: at a fixed step, so some are not.
LEAST_CLOSE = 0.5
#: A simulated exponent is close if it is within this share of the predicted one.
CLOSE = 0.05
#: At most so many faults of each kind are printed for one run.
MOST_PRINTED = 4


def nudge(seed: int, cases: Sequence[tuple[str, int]]) -> list[str]:
    """Simulate from each state after a small change, and return the criteria that are missed."""
    pairs = []
    for family, number in cases:
        for predicted, seen in nudged(draw_case(seed, family, number)):
            pairs.append((predicted, seen))
            print(f"{family}, case {number}: predicted {predicted:.4g}, seen {seen:.4g}", flush=True)
    close = sum(abs(seen - predicted) <= CLOSE * abs(predicted) for predicted, seen in pairs)
    opposed = sum(not seen.real * predicted.real > 0 for predicted, seen in pairs)
    print(f"{len(pairs)} states: {close} within {CLOSE:.0%} of the predicted exponent, {opposed} of the opposite sign")
    criteria = {
        "no state was simulated": not pairs,
        "a run returns to an unstable state, or leaves a stable one": opposed,
        f"under {LEAST_CLOSE:.0%} of the exponents are close": close < LEAST_CLOSE * len(pairs),
    }
    return [text for text, missed in criteria.items() if missed]


def print_faults(score: Score) -> None:
    for label, lines in (("WRONG", score.wrong), ("TOO WIDE", score.too_wide), ("missed", score.missed)):
        for line in lines[:MOST_PRINTED]:
            print(f"    {label} {line}")
        if len(lines) > MOST_PRINTED:
            print(f"    {label} and {len(lines) - MOST_PRINTED} more")
    sys.stdout.flush()


def solve(seed: int, cases: Sequence[tuple[str, int]], follow_every: int) -> list[str]:
    """Solve and judge each case, and return the criteria that are missed."""
    scores = []
    for turn, (family, number) in enumerate(cases):
        case = draw_case(seed, family, number)
        for follows in [False, True] if case.has_diagram and turn % follow_every == 0 else [False]:
            began = time.process_time()
            scores.append(score := scored(case, follows))
            seconds = time.process_time() - began
            print(f"{family}, case {number}{', diagram' if follows else ''}: {seconds:.1f} s {score.message}")
            print_faults(score)
    wrong, wide, missed = (sum(len(getattr(one, part)) for one in scores) for part in ("wrong", "too_wide", "missed"))
    states, special = sum(score.states for score in scores), sum(score.special for score in scores)
    print(f"{states:,} states and {special:,} special points: {wrong} wrong, {wide} too wide, {missed} missed")
    incomplete = sum(bool(score.missed) for score in scores)
    criteria = {
        "a result is wrong": wrong,
        "a bar is not within its tolerance": wide,
        f"over {MOST_INCOMPLETE:.0%} of the runs miss something": incomplete > MOST_INCOMPLETE * len(scores),
    }
    return [text for text, is_missed in criteria.items() if is_missed]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of each family's first case")
    parser.add_argument("--count", type=int, default=200, help="cases in all")
    parser.add_argument("--family", nargs="+", action="extend", choices=FAMILIES, help="only the cases of these")
    parser.add_argument("--follow-every", type=int, default=1, help="draw the whole diagram of each nth case")
    parser.add_argument("--nudge", action="store_true", help="instead, simulate from each state after a nudge")
    arguments = parser.parse_args(argv)
    if min(arguments.count, arguments.follow_every) <= 0 or min(arguments.seed, arguments.first) < 0:
        parser.error("--count and --follow-every must be positive, and --seed and --first not negative")
    cases = in_turns(arguments.family or FAMILIES, arguments.count, arguments.first)
    missed = nudge(arguments.seed, cases) if arguments.nudge else solve(arguments.seed, cases, arguments.follow_every)
    print(f"Missed: {'; '.join(missed)}." if missed else "Every criterion is met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
