"""The Galerkin operators against exact answers: conservation, polynomials, orders of convergence and the Jacobian."""

import functools
import math
import operator
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import issparse

from parspm.discretisations.fluxes import with_flux_integrals
from parspm.discretisations.galerkin.births import birth_operator
from parspm.discretisations.galerkin.ends import End, ends_of
from parspm.discretisations.galerkin.first_balance import first_balance
from parspm.discretisations.galerkin.mesh import Grid, Mesh
from parspm.discretisations.galerkin.mesher import Mesher
from parspm.discretisations.galerkin.movement import Movement, upwind_faces
from parspm.discretisations.galerkin.rates import galerkin_model
from parspm.discretisations.galerkin.refinement import PanelRefinement
from parspm.inputs.section import DataFiles, Section
from parspm.model.reading import read_equation

ENDS = End(0.0, 0.0), End(1.0, 1.0)
UNEVEN = Mesh(np.array([0, 0.2, 0.5, 0.65, 1]), ends=ENDS, order=5)
OTHER = Mesh(np.array([0, 0.4, 1]), ends=ENDS, order=4)
UNIT = {"domain": [0, 1]}


def equation_of(**model):
    job = {"parameters": {"p": 0.5}, "model": model | {"initial": "1"}}
    return with_flux_integrals(read_equation(Section(job, "", DataFiles(Path())))[0])


def even(panels, order, ends=ENDS):
    return Grid([Mesh(np.linspace(0, 1, panels + 1), ends=ends, order=order)])


def operator_of(name, grid, speeds, axis=0):
    """The dense matrix of transport or diffusion, and its rows for the flux out of the two ends."""
    upwind = upwind_faces(grid, axis, speeds, diffuses=name == "diffusion")
    factors, leaving = getattr(Movement(grid, axis, upwind), name)()
    assert all(map(issparse, factors))
    return functools.reduce(operator.matmul, factors).toarray(), np.array([end.sum(axis=0) for end in leaving])


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("name", ["transport", "diffusion"])
@pytest.mark.parametrize(("meshes", "axis"), [([UNEVEN], 0), ([UNEVEN, OTHER], 0), ([OTHER, UNEVEN, OTHER], 1)])
def test_mass_changes_only_by_the_flux_through_the_ends(name, meshes, axis):
    grid = Grid(meshes)
    matrix, leaving = operator_of(name, grid, np.random.default_rng(0).normal(size=len(grid)), axis)
    assert leaving.any() == (name == "transport")
    assert np.abs(matrix.sum(axis=0) + leaving.sum(axis=0)).max() < 1e-14 * np.abs(matrix).max()


def test_transport_is_exact_for_a_polynomial_whose_direction_varies_between_lines():
    """Nobody enters, since the density vanishes at the upwind end of each line."""
    grid = Grid([OTHER, UNEVEN])
    u, v = grid.nodes.T
    speeds, rises = u - 0.4, u > 0.4
    density, slope = np.where(rises, v**3, (1 - v) ** 2), np.where(rises, 3 * v**2, 2 * v - 2)
    matrix, leaving = operator_of("transport", grid, speeds, axis=1)
    flow = speeds * density * grid.weights
    assert matrix @ flow / grid.weights == pytest.approx(-speeds * slope, abs=1e-12)
    assert leaving @ flow == pytest.approx([0.4**2 / 2, 0.6**2 / 2])


def test_diffusion_is_exact_for_a_polynomial_with_no_flux_at_the_ends():
    grid = Grid([UNEVEN, OTHER])
    u, v = grid.nodes.T
    matrix, _ = operator_of("diffusion", grid, np.sin(9 * u + 4 * v))
    assert matrix @ (v * u**2 * (3 - 2 * u) * grid.weights) / grid.weights == pytest.approx(v * (6 - 12 * u), abs=1e-10)


@pytest.mark.parametrize("stop", [0.5, 1.0])
def test_a_stop_keeps_all_who_reach_it(stop):
    grid = Grid([Mesh(UNEVEN.edges, np.array([stop]), (ENDS[0], End(1.0, 1.0, is_closed=stop == 1)))])
    speeds = 2.0 * (grid.nodes[:, 0] < stop)
    matrix, leaving = operator_of("transport", grid, speeds)
    flow = speeds * grid.nodes[:, 0] * grid.weights
    assert (matrix @ flow)[-1] == pytest.approx(2 * stop) and not (leaving @ flow).any()
    assert (matrix @ flow).sum() == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("order", [2, 3])
def test_transport_converges_at_its_order_and_its_outflow_at_twice_that_less_one(order):
    """Newborns enter at 0, grow at the speed 1 and die at the rate 2, so the density is exp(-2x)."""
    errors = []
    for grid in (even(panels, order) for panels in (8, 16, 32)):
        matrix, leaving = operator_of("transport", grid, np.ones(len(grid)))
        masses = np.linalg.solve(2 * np.eye(len(grid)) - matrix, grid.meshes[0].point_masses(np.zeros(1))[0])
        in_density = np.abs(masses - np.exp(-2 * grid.nodes[:, 0]) * grid.weights).sum()
        errors.append([in_density, abs(leaving[1] @ masses - math.exp(-2))])
    assert orders(errors)[-1] == pytest.approx([order, 2 * order - 1], abs=0.1)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("absorbs", [False, True])
def test_diffusions_slowest_decay_converges_at_twice_the_degree(order, absorbs):
    """The mode is cos(πx) between reflecting ends, and cos(πx/2) if a threshold absorbs at 1."""
    threshold = equation_of(**UNIT, diffusion=1, transfers=[{"when": "x >= 1", "at": 0.5}]).species[0]
    ends, exact, errors = ends_of(threshold, {}) if absorbs else ENDS, (math.pi / (1 + absorbs)) ** 2, []
    for grid in (even(panels, order, ends) for panels in (4, 8, 16)):
        matrix, leaving = operator_of("diffusion", grid, np.zeros(len(grid)))
        assert np.abs(matrix.sum(axis=0) + leaving[1]).max() < 1e-14 * np.abs(matrix).max()
        errors.append(abs(np.sort(-np.linalg.eigvals(matrix).real)[0 if absorbs else 1] - exact))
    assert orders(errors)[-1] == pytest.approx(2 * (order - 1), abs=0.25)


def test_births_keep_the_number_and_the_moments_of_the_offspring():
    """The offspring's u is half its parent's. Its v has a density that rises linearly up to the parent's v."""
    states = {"u": UNIT | {"growth": 1}, "v": UNIT | {"growth": 1}}
    birth = {"rate": 1, "at": {"u": "u/2"}, "kernel": "other_v", "support": {"v": [0, "v"]}}
    parents, home = Grid([UNEVEN, OTHER]), Grid([OTHER, UNEVEN])
    (matrix,) = birth_operator(equation_of(states=states, births=[birth]).births[0], {}, parents, home, 1)
    (u, v), (new_u, new_v) = parents.nodes.T, home.nodes.T
    assert matrix.sum(axis=0) == pytest.approx(1, abs=1e-12)
    assert new_u**2 * new_v @ matrix == pytest.approx(u**2 / 4 * 2 * v / 3, abs=1e-12)


def test_a_transfer_to_the_mirrored_state_is_a_sparse_permutation():
    birth, grid = equation_of(**UNIT, growth=1, transfers=[{"rate": 1, "at": "1 - x"}]).births[0], even(30, 8)
    (matrix,) = birth_operator(birth, {}, grid, grid, 1)
    assert issparse(matrix) and matrix.toarray() == pytest.approx(np.eye(len(grid))[::-1], abs=1e-12)


def test_a_projection_keeps_a_polynomial_or_its_moments():
    rough, fine = Grid([OTHER, UNEVEN]), Grid([Mesh(OTHER.edges, order=7), UNEVEN.halved()])
    own, finer = (grid.weights * grid.nodes[:, 0] ** 3 * (1 + grid.nodes[:, 1]) for grid in (rough, fine))
    assert rough.projected(own, fine) == pytest.approx(finer, abs=1e-15)
    lowest = Grid([Mesh(OTHER.edges, order=2), UNEVEN])
    assert rough.projected(own, lowest) @ lowest.nodes[:, 0] == pytest.approx(1.5 / 5)


FIELDS = {"integrals": {"N": "x"}, "larger": {"shade": "x*N"}, "interactions": {"rivals": "p*x*y^2"}}


def test_integrals_fields_and_immigration_are_exact_for_a_polynomial():
    """With the density 2x, N is 2/3, the shade is N (2/3) (1 - x³), and the rivals are p x/2."""
    arrivals = [{"density": "x^2", "support": [0.2, 0.65]}]
    equation, grid = equation_of(**UNIT, **FIELDS, mortality="shade + rivals", immigration=arrivals), Grid([UNEVEN])
    balance, x = PanelRefinement(Mesher(galerkin_model(equation, "p"), {}, [0.5]), [grid]), UNEVEN.nodes
    residual = balance.conditions(np.concatenate([[3], 2 * x * grid.weights, [0.5]])).residual
    assert residual[0] == pytest.approx(2 / 3 - 3)
    exact = x**2 * ((x > 0.2) & (x < 0.65)) - 2 * x * (2 * (1 - x**3) + x / 4)
    assert residual[1:] / grid.weights == pytest.approx(exact, abs=1e-13)


ONE_STATE = FIELDS | {
    "domain": [0, 2],
    "growth": "R + shade",
    "diffusion": "0.01*(1 + rivals)",
    "mortality": "p*N + shade",
    "environment": {"R": {"rate": "p - R*N", "initial": 1}},
    "births": [{"rate": "x*rivals", "at": 0.25}, {"rate": "R*shade", "kernel": "exp(p*x*y)", "support": [0, 1]}],
    "immigration": [{"rate": "R*p", "at": 0}, {"density": "R*x", "support": [0, 0.5]}],
    "transfers": [{"rate": "N", "at": "x/2"}, {"when": "x >= 1", "at": 0.25, "count": "x + p*N", "name": "resets"}],
}
TWO_STATES = {
    "states": {"u": UNIT | {"growth": "p + shade"}, "v": UNIT | {"growth": "0.3 - v", "diffusion": "N*(1 + rivals)"}},
    "integrals": {"N": "u*v"},
    "smaller": {"shade": {"weight": "p*u", "by": "v"}},
    "interactions": {"rivals": "u*other_v"},
    "mortality": "N + rivals",
    "births": [{"rate": "p*shade", "at": {"u": 0, "v": "v/2"}}],
    "outflow": "grown",
}


@pytest.mark.parametrize("model", [ONE_STATE, TWO_STATES], ids=["one state", "two states"])
def test_the_jacobian_is_the_derivative_of_the_residual(model):
    balance = first_balance(Mesher(galerkin_model(equation_of(**model), "p"), {}, [0.5]))
    random, point = np.random.default_rng(0), balance.first_guess(0.5, 1.0)
    point[: len(balance.inputs.unknown)] = 0.7
    for changed in (slice(0, len(balance.inputs.unknown)), balance.members[0], slice(-1, None)):
        step = np.zeros(balance.size)
        step[changed] = 1e-4 * (point * random.normal(size=balance.size))[changed]
        difference = (balance.conditions(point + step).residual - balance.conditions(point - step).residual) / 2
        assert np.abs(balance.conditions(point).jacobian @ step - difference).max() < 1e-6 * np.abs(difference).max()


def test_a_stop_is_heard_before_each_linearisation():
    def poll():
        raise KeyboardInterrupt

    balance = first_balance(Mesher(galerkin_model(equation_of(**TWO_STATES), "p"), {}, [0.5], poll))
    with pytest.raises(KeyboardInterrupt):
        balance.finer_balance.conditions(balance.finer(balance.first_guess(0.5, 1.0))[1])
