"""What further states cost."""

import functools
import tomllib
import tracemalloc

import parspm
from benchmarks.timing import medians, one_core
from parspm.job.examples import example_paths

_BOX = {name: {"domain": [0, 1]} for name in "uvw"}
_FISSION = parspm.Model(
    states={name: state | {"growth": f"1 - {name}"} for name, state in _BOX.items()},
    initial="1",
    transfers=[{"rate": "u*v + w", "count": 2, "at": {"u": "u/2", "v": "v/3"}}],
)
_DIFFUSION = parspm.Model(
    states={name: state | {"diffusion": 0.01} for name, state in _BOX.items()}, initial="1", mortality="u*v + w"
)


def passive_state():
    """daphnia with an age that nothing depends on, against itself, with parspm.solve"""
    job = tomllib.loads(example_paths()["daphnia"].read_text())
    keys, parameters = dict(job["model"]), job.get("parameters", {})
    plain = parspm.Model(parameters=parameters, **keys)
    states = {"x": {key: keys.pop(key) for key in ("domain", "growth")}, "age": {"domain": [0, "inf"], "growth": 1}}
    density = keys["initial"] if isinstance(keys["initial"], dict) else {"density": keys["initial"]}
    keys["initial"] = density | {"support": {"x": density.get("support", states["x"]["domain"]), "age": 0}}
    keys["births"] = [birth | {"at": {"x": birth["at"], "age": 0}} for birth in keys["births"]]
    aged = parspm.Model(parameters=parameters, states=states, **keys)
    for solver in ({"t_end": 40}, {"t_end": 1000}, {"t_end": 40, "tolerance": 1e-6}, {"t_end": 40, "dt": 0.01}):
        runs = [functools.partial(parspm.solve, model, **solver) for model in (plain, aged)]
        for run in runs:
            run()
        with one_core():
            one, two = medians(*runs, rounds=5)
        yield f"{solver!s:<40} {one * 1e3:5.1f} ms, {two * 1e3:5.1f} ms: {two / one:.1f}x"


def _peak_bytes(run) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def three_states():
    """the factor in time and in memory for ten times as much"""
    usual = {"dt": 0.05, "t_end": 1, "particles": 27**3}
    for name, model in {"fission": _FISSION, "diffusion": _DIFFUSION}.items():
        parspm.solve(model, **usual)
        for more, change in {"particles": {"particles": 58**3}, "steps": {"t_end": 10}}.items():
            runs = [functools.partial(parspm.solve, model, **usual | given) for given in ({}, change)]
            with one_core():
                small, large = medians(*runs)
            memory = _peak_bytes(runs[1]) / _peak_bytes(runs[0])
            yield f"{name}, {more:<10} {large / small:4.1f}x the time, {memory:4.1f}x the memory"
