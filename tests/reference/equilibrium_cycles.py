"""The conditions for a Hopf point in two shipped models, linearised by hand.

Each function returns numbers of order 1 that all vanish at such a point. Changes vary as exp(λt), with λ = i·frequency.
"""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def _quadrature(first, last):
    edges = np.linspace(first, last, 41)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def fish_with_predator(most_food, food, predator, frequency):
    """A change is a vector over the relative changes of the food, the predator, its prey and the birth rate."""
    of_food, of_predator, of_prey, of_births = np.eye(4)[:, :, None]
    exponent, prey, feeding = 1j * frequency, 0.01 / 2495, food / (food + 1.5e-5)
    largest, satiety = 300 * feeding, 1 + 500 * prey
    risk, of_feeding = 5000 * predator / satiety, (1 - feeding) * of_food
    of_risk = risk * (of_predator - 500 * prey / satiety * of_prey)
    safe, mature = (math.log((largest - 7) / (largest - size)) / 0.006 for size in (27, 110))

    def size(age):
        return largest - (largest - 7) * np.exp(-0.006 * age)

    def survival(age):
        return np.exp(-0.01 * age - risk * np.minimum(age, safe))

    def shift(age):
        return 0.006 * largest * of_feeding * -np.expm1(-(0.006 + exponent) * age) / (0.006 + exponent)

    def earlier(age):
        return shift(age) / (0.006 * (largest - size(age)))

    def number(age):
        exposed = np.minimum(age, safe)
        lost = of_risk * -np.expm1(-exponent * exposed) / exponent - risk * earlier(safe) * (age > safe)
        return of_births * np.exp(-exponent * age) - lost * np.exp(-exponent * (age - exposed))

    def total(power, first, last):
        """Of size^power over those ages for each newborn, and its change."""
        ages, weights = _quadrature(first, last)
        amounts = weights * survival(ages) * size(ages) ** power
        return amounts.sum(), (number(ages) + power * shift(ages) / size(ages)) @ amounts

    small, small_change = total(3, 0, safe)
    adult, adult_change = total(2, mature, mature + 4000)
    surface, surface_change = (
        a + b + c for a, b, c in zip(total(2, 0, safe), total(2, safe, mature), (adult, adult_change), strict=True)
    )
    small_change -= 27**3 * survival(safe) * earlier(safe)[:, 0]
    adult_change += 110**2 * survival(mature) * earlier(mature)[:, 0]
    eaten = 1e-4 * feeding * surface * prey / (9e-6 * small)
    matrix = [
        ((exponent + 0.1) * food / eaten * of_food + of_feeding)[:, 0] + surface_change / surface,
        (exponent / 0.01 * of_predator - of_prey / satiety)[:, 0],
        small_change / small - of_prey[:, 0],
        adult_change / adult + (of_feeding - of_births)[:, 0],
    ]
    determinant = np.linalg.det(matrix) / np.linalg.norm(matrix, axis=1).prod()
    return [0.003 * feeding * adult - 1, 0.1 * (most_food - food) / eaten - 1, determinant.real, determinant.imag]


def evolving_intake(q, food, frequency):
    """Nobody starves at these points, so the net intake needs no floor."""
    exponent = 1j * frequency

    def rates(age, state):
        x, shift = state[0].real, state[1]
        u = max(x - 1, 0)
        kappa, kappa_slope = 1 - 3 * u**2 + 2 * u**3, 6 * u * (u - 1)
        net, net_slope, by_food = 0.5 * food * x**q - 0.1 * x, 0.5 * food * q * x ** (q - 1) - 0.1, 0.5 * x**q
        growth_slope, births = kappa * net_slope + kappa_slope * net, (1 - kappa) * net / 0.05
        births_change = ((1 - kappa) * by_food + (net_slope - growth_slope) * shift) / 0.05
        lag = np.exp(-exponent * age)
        yields = np.array([births, births * lag, births_change, x**q, x**q * lag, q * x ** (q - 1) * shift])
        return [kappa * net, (growth_slope - exponent) * shift + kappa * by_food, *(math.exp(-0.01 * age) * yields)]

    start = np.array([0.05, *[0] * 7], complex)
    life = solve_ivp(rates, (0, 3500), start, "DOP853", rtol=1e-12, atol=1e-14).y[2:, -1]
    offspring, late_offspring, offspring_change, intake, late_intake, intake_change = life
    eaten = 0.1 * (2 - food)
    own = (exponent + 0.1 + eaten / food + eaten * intake_change / intake) * (1 - late_offspring)
    mismatch = 1 + eaten * late_intake / intake * offspring_change / own
    return [offspring.real - 1, mismatch.real, mismatch.imag]


def nearly_starving(q):
    """The mass of that model's state, from what newborns have to spare, which rounding would lose in the food."""

    def life(log_spare):
        spare = math.exp(log_spare)

        def rates(age, state):
            gain = math.exp(state[0]) - spare  # relative to the size at birth
            x = 0.05 * (1 + gain)
            net, u = 0.1 * x * math.expm1(math.log1p(spare) + (q - 1) * math.log1p(gain)), max(x - 1, 0)
            kappa, survival = 1 - 3 * u**2 + 2 * u**3, math.exp(-0.01 * age)
            return [kappa * net / 0.05 / math.exp(state[0]), survival * (1 - kappa) * net / 0.05, survival * x**q]

        return solve_ivp(rates, (0, 5000), [log_spare, 0, 0], "DOP853", rtol=1e-12, atol=1e-14).y[1:, -1]

    log_spare = brentq(lambda log_spare: life(log_spare)[0] - 1, -30, -5, xtol=1e-12)
    food = 0.2 * 0.05 ** (1 - q) * (1 + math.exp(log_spare))
    return 0.1 * (2 - food) / (food * life(log_spare)[1]) / 0.01
