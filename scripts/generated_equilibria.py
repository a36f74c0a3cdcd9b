"""Solve seeded random models whose equilibria are known, and list what is wrong or missed."""

import argparse
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from reference.equilibria import FAMILIES, draw
from reference.equilibrium_scores import nudged, scored


def nudge(arguments: argparse.Namespace) -> int:
    """Fails if a run returns to an unstable state, or leaves a stable one."""
    pairs = []
    for number in range(arguments.first, arguments.first + arguments.count):
        name, case = draw(arguments.seed, number, arguments.family)
        for predicted, seen in nudged(case):
            pairs.append((predicted, seen))
            print(f"{number} {name}: predicted {predicted:.4g}, seen {seen:.4g}", flush=True)
    close = sum(abs(seen - predicted) <= 0.05 * abs(predicted) for predicted, seen in pairs)
    opposed = sum(not seen.real * predicted.real > 0 for predicted, seen in pairs)
    print(f"{len(pairs)} states: {close} within 5% of the predicted exponent, {opposed} with the opposite sign")
    return int(opposed > 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--family", choices=list(FAMILIES))
    parser.add_argument("--follow-every", type=int, default=1, help="draw the whole diagram of each nth case")
    parser.add_argument("--nudge", action="store_true", help="instead, simulate from each state after a nudge")
    arguments = parser.parse_args()
    if arguments.nudge:
        return nudge(arguments)
    scores = []
    for number in range(arguments.first, arguments.first + arguments.count):
        name, case = draw(arguments.seed, number, arguments.family)
        for follows in [False, True] if case.has_diagram and number % arguments.follow_every == 0 else [False]:
            began = time.process_time()
            scores.append(score := scored(case, follows))
            lines = [*(f"WRONG {line}" for line in score.wrong), *(f"missed {line}" for line in score.missed)]
            print(f"{number} {name}{' diagram' * follows}: {time.process_time() - began:.1f} s {score.message}")
            print("".join(f"    {line}\n" for line in lines[:4]), end="", flush=True)
    wrong, missed = (sum(len(getattr(score, part)) for score in scores) for part in ("wrong", "missed"))
    states, special = sum(score.states for score in scores), sum(score.special for score in scores)
    print(f"{states:,} states and {special:,} special points: {wrong} wrong, {missed} missed")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
