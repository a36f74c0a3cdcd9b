"""Solve seeded random models whose answers are known, and judge the error bars and verdicts."""

import argparse
import contextlib
import functools
import multiprocessing
import pprint
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tqdm import tqdm

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from reference.families import FAMILIES
from reference.families.cases import Case, draw_case
from reference.families.scoring import Score, failed, scored, tally
from reference.families.units import model_in_units
from reference.sampling import in_turns
from reference.time_limit import OutOfTime, time_limit

import parspm

SECONDS = 60.0


@functools.cache
def compile_family(name: str) -> None:
    """A short run, so that compiling counts towards no case's time. The cases report any failure."""
    with contextlib.suppress(Exception):
        parspm.solve(FAMILIES[name].model, t_end=1e-3, tolerance=0.1, effort=1e5, stationary={})


def attempt(case: Case, seconds: float = SECONDS, **solver) -> tuple[Score, parspm.Solution | None]:
    compile_family(case.family.name)
    start = time.perf_counter()
    try:
        with time_limit(seconds):
            solution = case.solve(**solver)
    except (Exception, OutOfTime) as error:
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        return failed(case, reason, time.perf_counter() - start), None
    return scored(case, solution.scalars, time.perf_counter() - start), solution


def score_case(seed: int, family: str, number: int, seconds: float = SECONDS, **solver) -> Score:
    return attempt(draw_case(seed, family, number), seconds, **solver)[0]


def score_cases(seed: int, cases: Sequence[tuple[str, int]], workers: int = 1, **limits) -> Iterator[Score]:
    score = functools.partial(score_case, seed, **limits)
    families, numbers = zip(*cases, strict=True)
    if workers == 1:
        yield from map(score, families, numbers)
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(score, families, numbers)


def print_table(scores: Sequence[Score]) -> None:
    print(
        "family          cases  converged  covered  >10 bars  too wide     worst  wrong verdicts"
        "  settled  unsettled  failed  mean s  most s"
    )
    for name in [*FAMILIES, "all"]:
        if own := [score for score in scores if name in (score.family, "all")]:
            sums, seconds = tally(own), [score.seconds for score in own]
            row = (
                f"{sums.cases:>6}{sums.converged:>11.1%}{sums.covered:>9.1%}{sums.far_off:>10}{sums.too_wide:>10}"
                f"{sums.worst:>10.2g}{sums.wrong_verdicts:>16}{sums.settled:>9}{sums.unsettled:>11.1%}"
                f"{sums.failed:>8}{statistics.mean(seconds):>8.2f}{max(seconds):>8.1f}"
            )
            print(f"{name:<15}{row.replace('nan%', '   -').replace('nan', '  -')}")


def print_case(case: Case, **limits) -> Score:
    truth = case.truth
    for title, keys in (("as written", case.family.keys), ("as solved", model_in_units(case.family.keys))):
        print(f"The model {case.family.name}, {title}:\n{pprint.pformat(keys, width=120, sort_dicts=False)}\n")
    print(f"Arguments of solve:\n{pprint.pformat(case.arguments, width=120, sort_dicts=False)}\n")
    print(f"t_end is {case.problem.t_end:.6g} units of time.")
    print(f"Right verdicts: {' or '.join(truth.verdicts) or None}; period {truth.period}; settled {truth.settled}.\n")
    score, solution = attempt(case, **limits)
    print(f"{'':<20}{'truth':>20}{'its error':>11}{'tolerated':>11}{'result':>20}{'its bar':>11}{'bars off':>11}")
    for name, value in truth.values.items():
        found = solution and f"{solution[name]:>20.12g}{solution[f'{name}_error']:>11.2g}{score.ratios[name]:>11.2g}"
        tolerated = case.promised_tolerance * truth.scale(name)
        print(f"{name:<20}{value:>20.12g}{truth.errors[name]:>11.2g}{tolerated:>11.2g}{found or ''}")
    if solution:
        rest = {name: v for name, v in solution.scalars.items() if name.removesuffix("_error") not in truth.values}
        print(f"\n{rest}\n{solution.message}")
    print(f"{score.seconds:.2f} s: {'; '.join(score.offences) or 'right'}")
    return score


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="cases in all")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--family", nargs="+", action="extend", choices=FAMILIES, help="only the cases of these")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--case", type=int, metavar="N", help="solve only this case of one --family, and print it")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="a case that takes longer fails")
    parser.add_argument("--effort", type=float, help="solver.effort")
    arguments = parser.parse_args(argv)
    if min(arguments.count, arguments.workers, arguments.seconds) <= 0 or min(arguments.seed, arguments.case or 0) < 0:
        parser.error("--count, --workers and --seconds must be positive, and --seed and --case not negative")
    limits = {"seconds": arguments.seconds} | ({"effort": arguments.effort} if arguments.effort else {})
    if arguments.case is not None:
        if len(arguments.family or []) != 1:
            parser.error("cases are numbered within their family, so --case needs exactly one --family")
        case = draw_case(arguments.seed, arguments.family[0], arguments.case)
        return int(bool(print_case(case, **limits).offences))
    cases, scores = in_turns(arguments.family or FAMILIES, arguments.count), []
    for score in tqdm(score_cases(arguments.seed, cases, arguments.workers, **limits), total=len(cases), disable=None):
        scores.append(score)
        if score.offences:
            tqdm.write(f"{score.family}, case {score.number} ({score.seconds:.1f} s): {'; '.join(score.offences)}")
            sys.stdout.flush()
    print_table(scores)
    missed = tally(scores).missed_criteria
    print(f"Missed: {'; '.join(missed)}." if missed else "Every criterion is met.")
    return int(bool(missed))


if __name__ == "__main__":
    raise SystemExit(main())
