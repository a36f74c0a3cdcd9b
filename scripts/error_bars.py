"""How often is the true error within the reported one? Solves models with known answers to a tolerance."""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from reference.known_answers import CASES

import parspm

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


@dataclass(frozen=True)
class Verdict:
    """`ratio` is the true error over the reported one, for mass or mean, whichever is worse."""

    model: str
    tolerance: float
    ratio: float
    warned: bool
    within_tolerance: bool


def verdicts(draws: int, seed: int, effort: float, tolerances=TOLERANCES) -> list[Verdict]:
    rng, found = np.random.default_rng(seed), []
    for name, case in CASES.items():
        for tolerance in tolerances * draws:
            parameters = {key: value * rng.uniform(0.6, 1.4) for key, value in case.model["parameters"].items()}
            t_end = rng.uniform(1, 3)
            solution = parspm.solve(case.model, parameters=parameters, t_end=t_end, tolerance=tolerance, effort=effort)
            errors = {key: abs(solution[key] - value) for key, value in case.exact(t_end, **parameters).items()}
            ratio = max(error / solution[f"{key}_error"] for key, error in errors.items())
            within = all(error <= tolerance * max(1, abs(solution[key])) for key, error in errors.items())
            found.append(Verdict(name, tolerance, ratio, bool(solution.message), within))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4, help="cases for each model and tolerance")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--effort", type=float, default=1e8, help="solver.effort")
    arguments = parser.parse_args()
    found = verdicts(arguments.draws, arguments.seed, arguments.effort)
    print("model                cases  covered  warned  false claims  median ratio  worst ratio")
    for name in [*CASES, "all"]:
        own = [verdict for verdict in found if name in (verdict.model, "all")]
        ratios, false = [v.ratio for v in own], sum(not (v.warned or v.within_tolerance) for v in own)
        counts = f"{len(own):>6}{sum(r <= 1 for r in ratios):>9}{sum(v.warned for v in own):>8}{false:>14}"
        print(f"{name:<20}{counts}{np.median(ratios):>14.2g}{max(ratios):>13.2g}")
    return int(np.mean([v.ratio <= 1 for v in found]) < 0.95 or any(v.ratio > 10 and not v.warned for v in found))


if __name__ == "__main__":
    raise SystemExit(main())
