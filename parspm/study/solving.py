"""Solve one task."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.errors import TaskError
from parspm.measures import Measure
from parspm.model.analysis import has_jumps
from parspm.model.equation import expressions_in
from parspm.model.expression import evaluate
from parspm.solver.initial import interval_values
from parspm.solver.schedule import growth_rate, make_schedule, split_time
from parspm.solver.settings import Settings
from parspm.solver.simulation import Simulation, State, Supervisor
from parspm.study.job import Job
from parspm.study.outcome import DONE, Outcome, as_table
from parspm.study.stationary import DENSE_SAMPLES, Watch, check_steps
from parspm.study.tasks import Task
from parspm.study.tolerance import Trial, refine

_NO_PARTICLES = np.empty((0, 2))


@dataclass(frozen=True)
class _Run:
    """One simulation to its end. `results` follows `Job.results`, and `verdict` the stationary columns."""

    time: float
    results: list[float]
    verdict: list[float]
    final: list[Measure]
    tables: dict[str, list[Floats]]
    effort: float


def solve_task(job: Job, task: Task, supervisor: Supervisor, saved: State | None = None) -> Outcome:
    """`saved` is a state that the supervisor was once offered. Raises TaskError or InputError."""
    if task.settings.tolerance:
        return _solve_to_tolerance(job, task, supervisor, saved or {})
    run = _simulate(job, task, task.settings, supervisor, saved, dict)
    return _outcome(job, task, run, [task.settings.dt, run.time, *run.results], "")


def _outcome(job: Job, task: Task, run: _Run, scalars: list[float], message: str) -> Outcome:
    if job.ladder and job.ladder.exact:
        scalars.append(job.ladder.error(run.final, task.parameters | {"t": run.time}))
    return Outcome(DONE, message, np.array(scalars + run.verdict, float), run.tables)


def _solve_to_tolerance(job: Job, task: Task, supervisor: Supervisor, saved: State) -> Outcome:
    """A resumed task retraces the refinement from its saved trials, up to the one that it was in."""
    trials = {(row[0], row[1]): row[2:] for row in saved.get("trials", ())}
    runs: dict[tuple[float, float], _Run] = {}

    def simulate(settings: Settings) -> _Run:
        size = settings.dt, settings.particles

        def progress() -> State:
            return {"trials": np.array([[*key, *row] for key, row in trials.items()]), "trial": np.array(size)}

        resumed = saved if tuple(saved.get("trial", ())) == size else None
        run = _simulate(job, task, settings, supervisor, resumed, progress)
        if all(settings.dt <= dt for dt, _ in runs):  # only the finest can be the last level
            runs.clear()
            runs[size] = run
        return run

    def trial(settings: Settings) -> Trial:
        size = settings.dt, settings.particles
        if size not in trials:
            run = simulate(settings)
            trials[size] = np.array([run.effort, *run.results])
        return Trial(trials[size][1:], trials[size][0])

    refined = refine(task.settings, job.results, _is_rough(job), trial)
    level = refined.settings
    run = runs.get((level.dt, level.particles)) or simulate(level)
    scalars = [level.dt, run.time, *refined.values, *refined.errors, not refined.warning, level.particles]
    return _outcome(job, task, run, scalars, refined.warning)


@functools.lru_cache(maxsize=8)
def _is_rough(job: Job) -> bool:
    equation = job.equation
    formulas = expressions_in((equation.species, [*equation.observables.values(), *equation.environment.values()]))
    return has_jumps(formulas, frozenset(equation.parameters))


def _simulate(
    job: Job, task: Task, settings: Settings, supervisor: Supervisor, saved: State | None, outer: Callable[[], State]
) -> _Run:
    checks = (
        check_steps(split_time(settings.t_end, settings.dt)[0], settings.rhythm, job.stationary.stops)
        if job.stationary
        else ()
    )
    schedule = make_schedule(settings.t_end, settings.dt, job.output.samples, DENSE_SAMPLES * bool(checks), checks)
    simulation = Simulation(job.equation, task.parameters, settings, schedule, supervisor)
    watch = Watch(job.stationary, simulation) if job.stationary else None
    snapshots: list[Floats] = []
    # Each stop is (step, part of a further step, whether it is a check and not a snapshot).
    times = [time for time in job.output.times if time <= settings.t_end * (1 + 1e-13)]
    stops = sorted([(*split_time(time, settings.dt), False) for time in times] + [(step, 0.0, True) for step in checks])
    passed = 0

    def state() -> State:
        own = {f"snapshot {k}": table for k, table in enumerate(snapshots)} | {
            "stops": np.array([passed, len(snapshots)])
        }
        return outer() | simulation.save() | own | (watch.save() if watch else {})

    if saved:
        passed, taken = saved["stops"].tolist()
        snapshots += [saved[f"snapshot {k}"] for k in range(taken)]
        simulation.restore(saved)
        if watch:
            watch.restore(saved)
    for step, part, is_check in stops[passed:]:
        simulation.advance(step, state)
        if not is_check:
            snapshots += map(as_table, simulation.peek(part) if part else simulation.measures())
        elif watch and watch.observe():
            break
        passed += 1
        supervisor.pulse(simulation, state)
    else:
        simulation.advance(schedule.whole_steps, state)
        if schedule.remainder:
            simulation.finish(schedule.remainder)
    return _summarised(job, task, simulation, watch, snapshots)


def _summarised(job: Job, task: Task, simulation: Simulation, watch: Watch | None, snapshots: list[Floats]) -> _Run:
    series, final, kept = simulation.series, simulation.measures(), simulation.schedule.kept
    time, *last = series[-1].tolist()
    results = [*last[:3], growth_rate(series[:, 0], series[:, 1]), *last[3:]]
    for count in job.output.counts:
        values = task.parameters | {"t": time}
        limits = interval_values(count.between, values, f"output.counts.{count.name}.between")
        weight = functools.partial(lambda f, known, x: evaluate(f, known | {"x": x}), count.weight, values)
        results.append(sum(final[k].integrate(weight, *limits) for k in count.species))
        if not math.isfinite(results[-1]):
            raise TaskError(f"output.counts.{count.name}.weight is not finite everywhere between its limits")
    if kept[-1] >= len(series):  # stopped early
        kept = np.unique(np.linspace(0, len(series) - 1, job.output.samples + 1).round().astype(int))
    tables = {
        "final": [as_table(measure) for measure in final],
        "series": [series if len(kept) == len(series) else series[kept]],
        "species": [np.array([[*measure.domain, measure.atomic] for measure in final])],
    }
    if job.output.times:
        tables["snapshots"] = snapshots + [_NO_PARTICLES] * (job.layout.parts("snapshots") - len(snapshots))
    verdict: list[float] = []
    if watch:
        verdict, peaks = watch.verdict(final)
        tables["peaks"] = [as_table(measure) for measure in peaks]
    effort = simulation.effort
    simulation.close()
    return _Run(time, results, verdict, final, tables, effort)
