"""Choose how many steps compiled code takes before it returns (a burst), and if threads help. No result changes."""

_SECONDS_IN_A_BURST = 0.05  # compiled code returns to Python about this often, so that signals and limits are noticed
_FIRST_BURST_WORK = 10**6  # in particle steps; the first burst has no timing to go by, so it is kept short
_SECONDS_WORTH_SHARING = 4e-6  # a quicker step would spend longer on synchronising threads than they save
_LONGEST_SPELL = 32  # the most bursts that a task takes with helpers, or without, before it times the other way


class BurstPlanner:
    """The planner times bursts with and without helper threads, and backs off exponentially if they do not pay.

    Threads that compete for a core with other programs are far slower than one thread alone.
    """

    def __init__(self, work_in_a_step: int) -> None:
        self.steps = 1 + _FIRST_BURST_WORK // work_in_a_step
        self._step_seconds = self._cost_alone = 0.0
        # These count bursts: those still to take alone, those of the last back-off, and those in a row with help.
        self._rest = self._penalty = self._helped = 0

    @property
    def wants_help(self) -> bool:
        return self._step_seconds > _SECONDS_WORTH_SHARING and not self._rest and self._helped < _LONGEST_SPELL

    def record(self, steps: int, particles: int, seconds: float, helped: bool) -> None:
        """Take note of a burst, and set the length of the next."""
        self._step_seconds = seconds / steps
        self.steps = max(1, min(self.steps + 4 * steps, int(_SECONDS_IN_A_BURST / self._step_seconds)))
        cost = self._step_seconds / (particles + 1)
        self._helped = self._helped + 1 if helped else 0
        if not helped:
            self._cost_alone = cost
            if self._rest == 1:
                self.steps = 1 + self.steps // 8  # the next trial may be slow, so keep it short
            self._rest = max(self._rest - 1, 0)
        elif cost > self._cost_alone:
            self._rest = self._penalty = min(2 * self._penalty + 1, _LONGEST_SPELL)
        else:
            self._penalty = 3 * self._penalty // 4
