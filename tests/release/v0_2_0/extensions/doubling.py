"""A small study that needs no simulation: the time in which a population doubles at the growth rate `r`."""

import math

from parspm.job.outcome import DONE, Outcome
from parspm.job.study import Study


class Doubling(Study):
    section, stands_alone = "doubling", True

    def declare(self, layout):
        return layout.with_reals("doubling_time")

    def solve(self, attempt, inner):
        return Outcome(DONE, "", {"doubling_time": math.log(2) / attempt.parameters["r"]})


STUDY = Doubling
