"""Newton's method, continuation and special points, on equations whose answers are known in closed form."""

import cmath
import itertools
import math

import numpy as np
import pytest
from scipy.sparse import csr_array, diags_array, hstack

from parspm.numerics.branches import Node, passes_through
from parspm.numerics.continuation import ContinuationSettings, first_node, follow, switch_branch
from parspm.numerics.failure import Unsolved
from parspm.numerics.hopf import HopfFinder
from parspm.numerics.linear_solvers import Factorisation
from parspm.numerics.matrices import SparseMatrix, plus_product
from parspm.numerics.newton import NEWTON
from parspm.numerics.problem import Linearised, Problem, Restriction
from parspm.numerics.special_points import (
    fold_test,
    has_branch_point,
    locate,
    locate_branch_point,
    locate_near,
    turns_back,
)
from parspm.numerics.spectra import Spectrum, matrix_spectrum, modulus_less_one


class Ode(Problem):
    """The rates are a function of the unknowns and the parameters, and are differentiated by a complex step."""

    def __init__(self, rates, matrix=np.asarray):
        self.rates, self.matrix = rates, matrix

    def linearise(self, point):
        residual = np.array(self.rates(*point), float)
        jacobian = np.array([self.rates(*shifted) for shifted in point + 1e-30j * np.eye(len(point))]).imag.T * 1e30
        return Linearised(residual, self.matrix(jacobian), np.maximum(np.abs(point[: len(residual)]), 1.0))


@pytest.fixture(params=["dense", "sparse"])
def solve(request):
    """Solves an ODE's equations from a guess, with some parameters `held` if there are several."""
    matrix = np.asarray if request.param == "dense" else SparseMatrix.of

    def solve(rates, guess, **held):
        problem = Restriction(Ode(rates, matrix), **held) if held else Ode(rates, matrix)
        return NEWTON.converge(problem, np.array(guess, float))

    return solve


def branch_from(solution, settings, sign=1):
    start = first_node(solution, settings, sign)
    return [start, *follow(start, settings)]


def folds(nodes):
    pairs = (pair for pair in itertools.pairwise(nodes) if turns_back(*pair) and not has_branch_point(*pair))
    return [locate(*pair, fold_test)[1].point for pair in pairs]


def branch_points(nodes):
    return [locate_branch_point(*pair) for pair in itertools.pairwise(nodes) if has_branch_point(*pair)]


def hopf_points(nodes):
    finder = HopfFinder()
    assert all(finder.spectrum(node.solution) for node in nodes)
    return [found for pair in itertools.pairwise(nodes) for found in finder.points_between(*pair)]


def test_a_branch_point_a_fold_and_a_hopf_point_of_one_ode(solve):
    """The state x = 0 meets the branch p = (x - 1)² - 1, on which (y, z) has the eigenvalues x - c ± 3i."""

    def rates(x, y, z, c, p):
        radial = x - c - y * y - z * z
        return [x * (p + 2 * x - x * x), radial * y - 3 * z, 3 * y + radial * z]

    settings = ContinuationSettings.over(-2, 2)
    trivial = branch_from(solve(rates, [0.1, 0.1, 0, -2], values=[2.5, 0], free=1), settings)
    assert (trivial[-1].point[-1], folds(trivial), hopf_points(trivial)) == (2, [], [])
    (departure,) = branch_points(trivial)
    assert departure.point == pytest.approx([0, 0, 0, 0], abs=1e-9)

    start = switch_branch(departure, settings, trivial[0].solution.newton)
    start = Node.at(start.solution, np.sign(start.tangent[0]) * start.normal)
    nodes = [node for node in follow(start, settings) if node.point[0] > 0]
    assert nodes[-1].point == pytest.approx([1 + math.sqrt(3), 0, 0, 2], abs=1e-12)
    (fold,), (hopf,) = folds(nodes), hopf_points(nodes)
    assert fold == pytest.approx([1, 0, 0, -1], abs=1e-10)
    assert hopf.node.point == pytest.approx([2.5, 0, 0, 1.25], abs=1e-10)
    assert hopf.root == pytest.approx(3j, abs=1e-10)
    for node in nodes:
        assert node.problem.spectrum(node.point).unstable == (node.point[0] < 1) + 2 * (node.point[0] > 2.5)


@pytest.mark.parametrize(("free", "expected"), [(0, [[-1, 2], [1, -2]]), (1, [[-0.5, 0.75]])])
def test_either_parameter_of_the_cusp_can_be_freed(solve, free, expected):
    """The folds of a + bx - x³ have b = 3x² and a = -2x³."""
    start = solve(lambda x, a, b: [a + b * x - x**3], [-3, [-4, 4][free]], values=[0.25, 3], free=free)
    nodes = branch_from(start, ContinuationSettings.over(-4, 4), [1, -1][free])
    assert np.array(folds(nodes)) == pytest.approx(np.array(expected), abs=1e-10)


def test_a_pitchfork_of_a_curved_branch_is_no_fold(solve):
    settings = ContinuationSettings.over(-1, 1)

    def rates(x, p):
        return [(x - np.sin(p)) * (p - 0.3 - (x - np.sin(p)) ** 2)]

    (departure,) = branch_points(branch_from(solve(rates, [-0.8, -1]), settings))
    assert departure.point == pytest.approx([math.sin(0.3), 0.3], abs=1e-9)
    arms = branch_from(solve(rates, [1.7, 1]), settings, -1)
    assert arms[-1].point == pytest.approx([math.sin(1) - math.sqrt(0.7), 1], abs=1e-12)
    assert not folds(arms)
    assert [found.point for found in branch_points(arms)] == [pytest.approx(departure.point, abs=1e-8)]


def test_a_closed_branch_comes_back_to_its_start(solve):
    settings = ContinuationSettings.over(-2, 2)
    start = first_node(solve(lambda x, p: [x * x + p * p - 1], [0.7, 0]), settings, 1)
    nodes = list(itertools.islice(follow(start, settings), 80))
    count = next(k for k, pair in enumerate(itertools.pairwise(nodes)) if passes_through(*pair, start.solution))
    assert np.array(folds(nodes[:count])) == pytest.approx(np.array([[0, 1], [0, -1]]), abs=1e-10)


def test_a_branch_ends_at_a_constraint():
    class Positive(Ode):
        def constraints(self, point):
            return point[:1]

    settings = ContinuationSettings.over(0, 3)
    start = first_node(NEWTON.converge(Positive(lambda x, p: [2 - x - p * p]), np.array([1.0, 0])), settings, 1)
    *nodes, (point, vanishing, distance) = follow(start, settings, lambda *arguments: arguments)
    assert vanishing == [0] and all(node.point[0] > 0 for node in nodes)
    end = locate_near(nodes[-1].solution.neighbour(point), lambda near: near.point[0], distance, settings)
    assert end.parameter == pytest.approx(math.sqrt(2), abs=1e-9)
    with pytest.raises(Unsolved):
        list(follow(start, settings))


def test_the_fold_of_bratus_problem_on_a_sparse_grid():
    """The fold of u'' + p exp(u) = 0 on [0, 1] is at p = 3.513830719, and differences err by about 2/size²."""
    size = 1000
    second = diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)) * (size + 1) ** 2

    class Bratu(Problem):
        def linearise(self, point):
            u, p = point[:-1], point[-1]
            jacobian = hstack([second + diags_array(p * np.exp(u)), csr_array(np.exp(u)[:, None])], format="csr")
            return Linearised(second @ u + p * np.exp(u), SparseMatrix.of(jacobian), np.full(size, math.sqrt(size)))

    settings = ContinuationSettings.over(0, 8)
    start = first_node(NEWTON.converge(Bratu(), np.append(np.zeros(size), 3)), settings, 1)
    pair = next(pair for pair in itertools.pairwise(follow(start, settings)) if turns_back(*pair))
    assert not has_branch_point(*pair)
    assert locate(*pair, fold_test, 1e-5)[1].point[-1] == pytest.approx(3.513830719, abs=3 / size**2)


def test_a_pair_of_multipliers_leaves_the_unit_circle():
    """The delayed logistic map (x, y) → (p x (1 - y), x) has the multipliers exp(±iπ/3) at p = 2."""

    class Map(Ode):
        def spectrum(self, point, near=()):
            return matrix_spectrum(self.linearise(point).jacobian[:, :2] + np.eye(2), modulus_less_one)

    start = NEWTON.converge(Map(lambda x, y, p: [p * x * (1 - y) - x, x - y]), np.array([0.3, 0.3, 1.4]))
    (found,) = hopf_points(branch_from(start, ContinuationSettings.over(1.4, 2.7)))
    assert found.node.point == pytest.approx([0.5, 0.5, 2], abs=1e-10)
    assert found.root == pytest.approx(cmath.exp(1j * math.pi / 3), abs=1e-10)


def test_the_criterion_decides_which_roots_are_unstable():
    roots = [-1.5, 0.5 + 0.5j]
    flow, cycle = Spectrum.of(roots, 1e-3), Spectrum.of(roots, 1e-3, modulus_less_one)
    assert (flow.unstable, flow.leading, flow.unstable_pairs) == (2, roots[1], roots[1:])
    assert (cycle.unstable, cycle.leading, cycle.unstable_pairs) == (1, -1.5, [])
    assert cycle.error == pytest.approx(1e-3)
    assert Spectrum.of([1j], 1e-3, modulus_less_one).is_neutral
    assert cycle.joined([Spectrum.of([-2], 1e-3, modulus_less_one)]).leading == -2


@pytest.mark.parametrize("parameters", [[], [2.0], [2.0, 3.0, 4.0]])
def test_newton_holds_any_number_of_parameters_and_damps_its_steps(solve, parameters):
    found = solve(lambda x, *p: [np.arctan(x - 1 - sum(p))], [30, *parameters])
    assert found.point == pytest.approx([1 + sum(parameters), *parameters], abs=1e-12)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("rates", "reason"),
    [
        (lambda x, y: [x * x + 1, y], "does not converge"),
        (lambda x, y: [x + y, 2 * x + 2 * y - 1], "do not single out"),
        (lambda x, y: [x * math.nan, y], "not finite"),
    ],
)
def test_a_failure_names_its_cause(solve, rates, reason):
    with pytest.raises(Unsolved, match=reason):
        solve(rates, [0.7, 1])


def test_a_dense_border_of_a_singular_sparse_matrix_costs_no_accuracy():
    random, size = np.random.default_rng(0), 400
    matrix = diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)).toarray()
    matrix[:-1, :-1] += (2 - 2 * math.cos(math.pi / size) + 1e-10) * np.eye(size - 1)
    matrix[-1], matrix[:, -1], truth = random.random((3, size))
    factors = Factorisation(SparseMatrix.of(matrix), np.ones(size))
    assert factors.solve(matrix @ truth) == pytest.approx(truth, abs=1e-10)
    assert factors.slogdet() == pytest.approx(tuple(np.linalg.slogdet(matrix)), abs=1e-6)


@pytest.mark.parametrize("kind", [np.asarray, SparseMatrix.of])
def test_the_determinant_has_the_right_sign(kind):
    random = np.random.default_rng(0)
    for matrix in random.normal(size=(30, 7, 7)) * (random.random((30, 7, 7)) < 0.7):
        assert Factorisation(kind(matrix), np.ones(7)).slogdet() == pytest.approx(tuple(np.linalg.slogdet(matrix)))


def test_an_update_of_low_rank_is_solved_without_being_formed():
    random, size = np.random.default_rng(0), 60
    base = diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    left, right, truth = 1e8 * random.normal(size=(size, 2)), 1e-8 * random.normal(size=(2, size)), random.random(size)
    sparse, dense = plus_product(SparseMatrix.of(base), left, right), base.toarray() + left @ right
    factors, everyone = Factorisation(sparse, np.ones(size)), np.full(size, True)
    assert factors.solve(dense @ truth) == pytest.approx(truth)
    assert factors.slogdet() == pytest.approx(tuple(np.linalg.slogdet(dense)))
    exact = np.abs(np.linalg.inv(dense)) @ truth
    assert 0.5 < factors.largest_response(truth, everyone) / exact.max() < 1.001
