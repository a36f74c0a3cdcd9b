"""Each fast path against the plain one, with models that qualify and models that only just do not."""

import numpy as np
import pytest

import parspm
from parspm.codegen.emit import Source
from parspm.engine.validate import checked_tasks
from parspm.job.study import Attempt
from parspm.solver.fast import reuse
from parspm.solver.kernels.matrix_product import ODD, RIGHT
from parspm.solver.running import simulation
from parspm.solver.running.compiled import compile_model


def both_ways(job, rtol=1e-11):
    """The fast results, once they have matched the plain ones."""
    fast, plain = (parspm.run(job, workers=1, overrides={"solver.fast_paths": flag}) for flag in (True, False))
    assert set(fast.column("status")) == {"done"}
    for row in range(len(fast)):
        assert parspm.rho(fast.measure(row), plain.measure(row)) <= rtol * plain.measure(row).mass
    return fast


def source(job):
    tasks = checked_tasks(job, None)
    modules = Source(compile_model(tasks.job.equation, tasks[0].settings.variant).program).modules
    return "".join(module.text for module in modules)


def spy(monkeypatch, name):
    """Collect what a function of the simulation returns."""
    seen, original = [], getattr(reuse, name)
    monkeypatch.setattr(reuse, name, lambda *arguments: seen.append(original(*arguments)) or seen[-1])
    return seen


@pytest.mark.parametrize(("growth", "affine"), [("g*(top - x)", True), ("g*(top - x) + 1e-9*x*x", False)])
def test_affine_transport_and_fusion(growth, affine):
    model = {"domain": [0, 1], "growth": growth, "mortality": "x", "initial": "1", "births": [{"rate": "x", "at": 0}]}
    job = {
        "parameters": {"g": 1, "top": 1},
        "model": model,
        "solver": {"scheme": "euler", "dt": 0.1, "t_end": 3, "particles": 37},
    }
    both_ways(job | {"sweep": {"g": [0.3, 2], "top": [0.8, 1, 1.5]}})  # closed and open boundaries
    assert ("stretch" in source(job)) == affine
    assert "move_react" in source(job)


def static(kernel, **parameters):
    model = {"domain": [-2, 2], "mortality": "crowd - 2 + x^2", "initial": "1/4", "interactions": {"crowd": kernel}}
    return {
        "parameters": parameters,
        "model": model,
        "solver": {"scheme": "euler", "dt": 0.05, "t_end": 600, "particles": 150},
    }


def test_stored_matrices_follow_the_swept_kernel(monkeypatch):
    matrices = spy(monkeypatch, "stored_matrix")
    job = static("exp(-((x - y - lean)/width)^2) + kink*abs(x - y)", width=1, kink=0, lean=0)
    fast = both_ways(job | {"sweep": {"width": [2, 0.5], "kink": [0, 1e-3], "lean": [0, 1e-9, 0.1]}}, rtol=1e-9)
    factored = {matrix[RIGHT] > 0 for matrix in matrices if matrix is not None}
    assert False in factored, "a kinked or steep kernel stays dense"
    assert True in factored, "a smooth kernel is factored"
    assert len(fast.measure(0)) < 150, "particles that underflow leave"


@pytest.mark.parametrize(
    ("values", "mirrored"),
    [({}, True), ({"depth": 0}, True), ({"tilt": 0.1}, True), ({"lean": 1e-11}, False), ({"lean": 0.1}, False)],
    ids=["even", "constant", "lopsided masses", "only just not", "leaning"],
)
@pytest.mark.parametrize("particles", [129, 150])
def test_a_mirrored_matrix_is_folded(monkeypatch, values, mirrored, particles):
    matrices = spy(monkeypatch, "stored_matrix")
    job = static("1/(1 + depth*(x - y - lean)^2)", **{"depth": 1, "lean": 0, "tilt": 0} | values)
    job["model"] |= {"mortality": "crowd - 2 + x^2 + tilt*x", "initial": "1/4 + tilt*x"}
    job["solver"] |= {"particles": particles, "t_end": 300}
    both_ways(job, rtol=1e-10)
    assert {matrix[ODD] > 0 for matrix in matrices if matrix is not None} == {mirrored}


@pytest.mark.parametrize(("hunters", "prey"), [(101, 140), (140, 101)])
def test_a_mirrored_matrix_between_two_species(monkeypatch, hunters, prey):
    def evenly(count, slope):
        x = np.linspace(-1, 1, count)
        return {"domain": [-1, 1], "initial": {"positions": x, "masses": (1 + slope * x) / count}}

    matrices = spy(monkeypatch, "stored_matrix")
    species = {
        "hunters": evenly(hunters, 0.5) | {"mortality": "1 - food"},
        "prey": evenly(prey, -0.8) | {"mortality": "0.1*x", "interactions": {"food": "1/(2 + (x - y)^2)"}},
    }
    job = {"model": {"species": species}, "solver": {"scheme": "euler", "dt": 0.01, "t_end": 2}}
    fast, plain = (parspm.run(job, workers=1, overrides={"solver.fast_paths": flag}) for flag in (True, False))
    np.testing.assert_allclose(fast.measure(0, "hunters").masses, plain.measure(0, "hunters").masses, rtol=1e-11)
    assert matrices[0][ODD] > 0


def test_a_matrix_that_only_a_reported_integral_uses_follows_the_particles():
    job = static("exp(-(x - y)^2)")
    job["model"] |= {"mortality": "total - 1 + (x - 1)^2", "integrals": {"total": "1", "crowding": "crowd"}}
    results = parspm.run(job, workers=1)
    x, m = results.measure().positions, results.measure().masses
    assert len(x) < 100
    assert results.column("crowding")[0] == pytest.approx(m @ np.exp(-((x[:, None] - x) ** 2)) @ m, rel=1e-11)


def test_a_kernel_that_changes_is_not_stored(monkeypatch):
    matrices = spy(monkeypatch, "stored_matrix")
    both_ways(static("1/(1 + (1 + 1e-3*t)*(x - y)^2)"), rtol=1e-9)
    assert matrices == []


@pytest.mark.parametrize(
    ("kernel", "smooth"), [("exp(-((x - y)/width)^2) + 0.1*spike", True), ("max(1 - abs(x - y)/width, 0)", False)]
)
def test_interactions_of_moving_particles(kernel, smooth):
    model = {"domain": [0, 1], "growth": "0.3*(1 - x)", "mortality": "log(1e-200 + crowd)/50", "initial": "exp(-40*x)"}
    model |= {"interactions": {"crowd": kernel}, "define": {"spike": "height*exp(-((x - y)/1e-5)^2)"}}
    job = {
        "parameters": {"width": 1, "height": 0},
        "model": model,
        "solver": {"dt": 0.25, "t_end": 1, "particles": 900},
    }
    both_ways(job | {"sweep": {"width": [3, 0.2, 0.03, 1e-3], "height": [0, 1]}}, rtol=1e-9)
    assert ("smooth_sum(" in source(job)) == smooth


def test_a_lattice_follows_the_sweep(monkeypatch):
    lattices = spy(monkeypatch, "make_lattice")
    overrides = {
        "solver.t_end": 5.01,
        "sweep": {"a": [0.4, 0.3717], "solver.reconstruct.every": [1, 2, 3]},
        "solver.particles": 25,
    }
    overrides |= {
        "output.times": [0.03, 1],
        "model.interactions": {"near": "exp(-(x - y)^2)"},
        "model.integrals.total": "near",
    }
    both_ways(checked_tasks("example4-sweep", overrides).job.source.document())
    sizes = [len(lattice.nodes) for lattice in lattices]
    assert min(sizes) == 25, "offspring that land on the grid add no nodes"
    assert max(sizes) > 250, "those that land between its points do"


def test_offspring_that_drift_have_no_lattice(monkeypatch):
    lattices = spy(monkeypatch, "make_lattice")
    overrides = {"solver.t_end": 2, "sweep": {}, "model.births[1].support": ["x - a", "x + a - 0.01*t"]}
    both_ways(checked_tasks("example4-sweep", overrides).job.source.document())
    assert lattices == []


@pytest.mark.parametrize("name", ["example1-ladder", "example2-scan"])
def test_threads_do_not_change_a_bit(name, monkeypatch):
    monkeypatch.setattr(simulation.BurstPlanner, "wants_help", True)

    class Generous(simulation.Supervisor):
        asked = 0

        def spare_cores(self):
            self.asked += 1
            return self.asked % 4

    sizes = (
        {"solver.particles": 30011, "solver.dt": 0.002}
        if "1" in name
        else {"solver.particles": 2500, "solver.t_end": 20}
    )
    tasks, generous = checked_tasks(name, sizes | {"ladder": None, "sweep": None}), Generous()
    alone, helped = (
        tasks.job.solve(Attempt(tasks[0].parameters, tasks[0].settings, supervisor))
        for supervisor in (simulation.Supervisor(), generous)
    )
    assert generous.asked > 1
    np.testing.assert_equal(alone.values, helped.values)
    np.testing.assert_array_equal(alone.tables["final"], helped.tables["final"])


def test_a_narrow_feature_between_the_interpolation_points_is_not_missed():
    kernel = "1 + 100*exp(-((x - offset*y - 0.355)/width)^2)"
    model = {"domain": [0, 1], "mortality": "crowd", "initial": {"positions": np.linspace(0, 1, 1000)}}
    model["initial"]["masses"] = np.where(np.arange(1000) == 7, 1, 1e-20)
    job = {"parameters": {"width": 1, "offset": 0}, "model": model | {"interactions": {"crowd": kernel}}}
    job |= {"solver": {"dt": 0.01, "t_end": 0.1}, "sweep": {"width": [0.1, 0.02, 0.008, 0.001], "offset": [0, 1]}}
    fast, plain = (parspm.run(job, workers=1, overrides={"solver.fast_paths": flag}) for flag in (True, False))
    for row in range(len(fast)):
        np.testing.assert_allclose(fast.measure(row).masses, plain.measure(row).masses, rtol=1e-9)
