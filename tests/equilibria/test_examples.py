"""The shipped jobs give the values in their headers, inside their own error bars."""

import math

import numpy as np
import pytest
from reference.equilibrium_cycles import evolving_intake, fish_with_predator, nearly_starving
from scipy.integrate import quad

import parspm


def solved(name, **overrides):
    found = parspm.run(name, backend="serial", overrides={k.replace("__", "."): v for k, v in overrides.items()})
    assert found.counts()["done"] == len(found), found.column("message")
    return found


def agrees(row, name, printed, last_digit=0.0):
    assert row[f"{name}_error"] <= 1e-7 * abs(printed) or not printed
    assert abs(row[name] - printed) <= row[f"{name}_error"] + last_digit / 2, name


@pytest.fixture(scope="module")
def fish():
    return solved("fish-branches")


def test_the_fishs_special_points(fish):
    points = fish.bifurcations()
    assert list(points["type"]) == ["invasion", "hopf", "hopf", "hopf", "fold", "hopf", "invasion", "hopf"]
    agrees(points.iloc[0], "Rmax", 8.8569029718e-6, 1e-16)
    agrees(points.iloc[4], "Rmax", 8.8475669098e-5, 1e-15)
    agrees(points.iloc[6], "Rmax", 2.5360230556e-4, 1e-14)
    agrees(points.iloc[7], "Rmax", 3.0760908e-4, 1e-11)
    assert points["frequency"].iloc[7] == pytest.approx(0.014171825, abs=1e-9)
    assert not fish.column("message")[0]


def characteristic_of_fish_alone(most_food, food, exponent):
    """The two products in the determinant for changes of the food and of the birth rate."""
    feeding, slope = food / (food + 1.5e-5), 1.5e-5 / (food + 1.5e-5) ** 2
    largest = 300 * feeding
    maturity = math.log((largest - 7) / (largest - 110)) / 0.006

    def size(age):
        return largest - (largest - 7) * math.exp(-0.006 * age)

    def shift(age):
        return 1.8 * slope * (1 - np.exp(-(0.006 + exponent) * age)) / (0.006 + exponent)

    def over(first, weight):
        settings = {"complex_func": True, "epsabs": 0, "epsrel": 1e-10, "limit": 500}
        return quad(lambda age: weight(age) * math.exp(-0.01 * age), first, 4500, **settings)[0]

    surface = over(0, lambda age: size(age) ** 2).real
    births = 0.1 * (most_food - food) / (1e-4 * feeding * surface)
    by_births = [over(first, lambda age: size(age) ** 2 * np.exp(-exponent * age)) for first in (0, maturity)]
    by_food = [
        over(first, lambda age: slope * size(age) ** 2 + 2 * feeding * size(age) * shift(age))
        for first in (0, maturity)
    ]
    earlier = feeding * 110**2 * math.exp(-0.01 * maturity) * shift(maturity) / (0.006 * (largest - 110))
    own = (exponent + 0.1 + 1e-4 * births * by_food[0]) * (1 - 0.003 * feeding * by_births[1])
    return own, -1e-4 * feeding * by_births[0] * 0.003 * births * (by_food[1] + earlier)


def test_the_fish_cycle_by_themselves(fish):
    points = fish.bifurcations().query("type == 'hopf' and P == 0")
    assert len(points) == 3
    for point in points.itertuples():
        own, through_food = characteristic_of_fish_alone(point.Rmax, point.R, 1j * point.frequency)
        assert own == pytest.approx(through_food, rel=1e-7)


def test_the_fish_cycle_with_their_predator(fish):
    points = fish.bifurcations().query("type == 'hopf' and P > 0")
    assert len(points) == 2
    agrees(points.iloc[0], "Rmax", 1.8301555086e-4, 1e-14)
    for point in points.itertuples():
        assert np.abs(fish_with_predator(point.Rmax, point.R, point.P, point.frequency)).max() < 1e-10


def test_the_fishs_four_states():
    found = solved("fish-branches", equilibria={})
    states = found.equilibria().sort_values(["P", "mass"])
    truths = [(1.2e-4, 0), (8.8569029718e-6, 0), (9.7253359784e-6, 1.7761245405e-5), (2.742232267e-5, 7.3862178774e-5)]
    for (_, row), (food, predator) in zip(states.iterrows(), truths, strict=True):
        agrees(row, "R", food, 1e-14)
        agrees(row, "P", predator, 1e-15)
    assert list(states["stable"]) == [0, 0, 0, 1]
    assert states["leading"].iloc[2] == pytest.approx(0.00365653, abs=5e-9)
    own = found.table().iloc[0]
    assert (own["equilibria"], own["stable_equilibria"], own["P"]) == (4, 1, states["P"].iloc[3])
    assert found.measure().count(7, 27) < found.measure().mass == pytest.approx(own["mass"], rel=1e-9)


def test_the_onset_of_cycles():
    found = solved("onset-of-cycles")
    points, states = found.bifurcations(), found.equilibria().query("mass > 0")
    assert list(points["type"]) == ["invasion", "hopf"]
    agrees(points.iloc[0], "R", 1)
    agrees(points.iloc[1], "R", math.exp(91 / 27))
    assert points["frequency"].iloc[1] == pytest.approx(2 / math.sqrt(3), rel=1e-9)
    assert (abs(states["mass"] - np.log(states["R"])) <= states["mass_error"]).all()
    assert states["mass_error"].max() <= 1e-8 * states["mass"].max()
    assert (states["stable"] == (states["R"] < math.exp(91 / 27))).all()
    density = found.equilibrium(states.index[-1]).density()
    young = density.centres < 5
    assert density.values[young] == pytest.approx(math.log(50) * np.exp(-density.centres[young]), rel=0.02)


def test_example_2_from_end_to_end(tmp_path):
    found = solved("example2-branches", equilibria__follow__start=0, equilibria__follow__stop=3)
    points, states = found.bifurcations(), found.equilibria()
    assert list(points["type"]) == ["invasion", "branching", "invasion", "branching"]
    assert (abs(points["A"] - [0, 1, 2, 3]) <= points["A_error"]).all()
    assert points["A_error"].max() <= 1e-8 * 3
    assert {0, 3} <= set(states["A"]) and states["stable"].all() and not found.column("message")[0]
    assert (states["peaks"] == np.ceil(states["A"])).all()
    two = states.query("peaks == 2")
    assert (abs(two["mass"] - ((np.sqrt(17 + 32 * two["A"]) - 3) / 4) ** 2) <= two["mass_error"]).all()
    assert two["mass_error"].max() <= 1e-8 * two["mass"].max()
    assert {text.get_text() for text in parspm.plot(found, "peaks", output="p.png").texts} == {"invasion", "branching"}


def test_example_2_at_single_values():
    found = solved("example2-branches", equilibria={}, sweep={"A": [0, 1, 1.5, 2, 2.5, 3]})
    assert list(found.column("peaks")) == [0, 1, 2, 2, 3, 3]
    agrees(found.table().iloc[2], "mass", 1.6016533443880, 1e-13)
    agrees(found.table().iloc[4], "mass", 2.9572126004404, 1e-13)
    assert found.measure(2).positions == pytest.approx([-0.2576647225925, 0.2576647225925], abs=1e-12)
    assert found.measure(4).positions == pytest.approx([-0.50708109, 0, 0.50708109], abs=5e-9)
    assert found.peaks(4).masses == pytest.approx([1.11767099, 0.72187062, 1.11767099], abs=5e-9)


def test_example_3():
    found = solved("example3-profile")
    agrees(found.table().iloc[0], "growth_rate", 0.0613926583, 1e-10)
    assert found.measure().mass == pytest.approx(1)


def test_example_4():
    table = solved("example4-equilibria").table()
    for (_, row), mass in zip(table.iterrows(), [0.2691392103, 0.2761972412, 0.2809836774, 0.2839873591], strict=True):
        agrees(row, "mass", mass, 1e-10)
    assert list(table["equilibria"]) == [2] * 4 and list(table["stable_equilibria"]) == [1] * 4


def test_evolving_intake():
    found = solved("evolving-intake")
    assert set(found.bifurcations()["type"]) == {"hopf"} and len(found.bifurcations()) >= 20
    assert "too many eigenvalues are unstable" in found.column("message")[0]
    for point in found.bifurcations().iloc[[0, 1, 5]].itertuples():
        assert np.abs(evolving_intake(point.q, point.R, point.frequency)).max() < 1e-9
    assert list(found.strategies()["type"]) == ["css"]
    agrees(found.strategies().iloc[0], "q", 0.93826643, 1e-8)
    agrees(found.strategies().iloc[0], "R", 0.21559297749, 1e-11)
    last = found.equilibria().query("mass > 0").iloc[-1]
    assert f"A branch stops at q = {last.q:.6g}" in found.column("message")[0] and last.q > 1.2
    assert abs(last.mass - nearly_starving(last.q)) <= last.mass_error <= 1e-3 * last.mass
    agrees(solved("evolving-intake", equilibria={}).table().iloc[0], "R", 0.22)


def test_the_bifurcation_diagram(fish):
    ax = parspm.plot(fish, column="P", output="fish.png")
    assert {line.get_linestyle() for line in ax.lines if len(line.get_xdata()) > 1} == {"-", "--"}
    assert {"fold", "hopf", "invasion"} <= {text.get_text() for text in ax.texts}
    solid = max((line for line in ax.lines if line.get_linestyle() == "-"), key=lambda line: line.get_ydata().max())
    assert sorted(solid.get_xdata()[[0, -1]]) == list(fish.bifurcations()["Rmax"].iloc[[4, 7]])
