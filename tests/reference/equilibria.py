"""Families of models whose equilibria, eigenvalues and special points are known without parspm.

A case draws a family's parameters and its units of time and mass. Its truth comes from closed forms, the roots of
polynomials, the eigenvalues of an equivalent system of ODEs, or Lambert's function.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import lambertw

from reference import equilibrium_transfers
from reference.equilibrium_cases import Case, State, crossings, log_uniform, rightmost
from reference.sampling import random_seed


def gamma_fertility(random, T, M):
    """Gurtin and MacCamy: 1 = (1 - ln p) (k/(k + λ))^n, where k is mortality plus the decay of fertility."""
    n, c, d = int(random.integers(3, 9)), random.uniform(0.3, 2), random.uniform(0.3, 2)
    k, turns = c + d, np.exp(1j * math.pi * np.arange(2 * n) / n)
    model = {
        "domain": [0, math.inf],
        "growth": "1/T",
        "mortality": "c/T",
        "initial": {"density": "M", "support": [0, 2]},
        "define": {"fertility": "scale*x^(n - 1)*exp(-d*x)"},
        "integrals": {"crowding": "fertility"},
        "births": [{"rate": "p*fertility*exp(-crowding/M)/T", "at": 0}],
    }

    def states(p):
        found = [State({"mass": 0}, rightmost([k * (p ** (1 / n) - 1)], -c) / T)]
        if p > 1:
            gain = 1 - math.log(p)
            roots = k * (abs(gain) ** (1 / n) * turns[int(gain < 0) :: 2] - 1)
            found.append(State({"mass": M * math.log(p) / c, "mean": 1 / c}, rightmost(roots, -c) / T))
        return found

    hopf = math.exp(1 + math.cos(math.pi / n) ** -n)
    high = min(hopf * random.uniform(0.7, 2), 400)
    values = {"n": n, "c": c, "d": d, "scale": k**n / math.factorial(n - 1)}
    return Case(model, values, (0.4, high), states, [("invasion", 1), ("hopf", hopf)])


def _delayed_births(model, values, delay, results, high, T, M):
    """Adults die at rate c and hinder each other's births, so λ + c = c (1 - ln p) exp(-λ delay)."""
    c = values["c"]

    def root(gain, branch=0):
        return lambertw(gain * c * delay * math.exp(c * delay), branch) / delay - c

    def states(p):
        found = [State({"mass": 0}, rightmost([root(p)], -c) / T)]
        if p > 1:
            found.append(State(results | {"adults": M * math.log(p)}, rightmost([root(1 - math.log(p))], -c) / T))
        return found

    hopfs = [("hopf", p) for k in (0, 1) for p in crossings(lambda p: root(1 - math.log(p), k).real, 3, high)]  # noqa: B023
    return Case(model, values, (0.5, high), states, [("invasion", 1), *hopfs])


def blowflies(random, T, M):
    """Nicholson's delay equation, with a jump at maturity."""
    c, juvenile, delay = random.uniform(0.5, 2), random.uniform(0.2, 2), random.uniform(1, 3)
    model = {
        "domain": [0, math.inf],
        "growth": "1/T",
        "mortality": "where(x < delay, juvenile, c)/T",
        "initial": {"density": "M", "support": [0, 5]},
        "integrals": {"adults": "x >= delay"},
        "births": [{"rate": "where(x >= delay, p*c*exp(juvenile*delay - adults/M)/T, 0)", "at": 0}],
    }

    values = {"c": c, "juvenile": juvenile, "delay": delay}
    return _delayed_births(model, values, delay, {}, random.uniform(8, 60), T, M)


def allee(random, T, M):
    """Births need partners: N' = N (p (1 + a N)/(1 + N²) - 1) c, with a fold below the invasion point."""
    a, c = random.uniform(1, 8), random.uniform(0.5, 2)
    model = {
        "domain": [0, 1],
        "growth": "(1 - x)/T",
        "mortality": "c/T",
        "initial": "M",
        "integrals": {"total": "1"},
        "births": [{"rate": "p*c*(1 + a*total/M)/(1 + (total/M)^2)/T", "at": 0}],
    }

    def states(p):
        found = [State({"mass": 0}, rightmost([c * (p - 1)], -c) / T)]
        for n in np.roots([1, -p * a, 1 - p]):
            if not n.imag and (n := n.real) > 0:
                slope = c * n * (p * a - 2 * n) / (1 + n * n)
                found.append(State({"mass": M * n, "mean": 1 / (1 + c)}, rightmost([slope], -c) / T))
        return found

    fold = 2 * (math.sqrt(1 + a * a) - 1) / a**2
    return Case(model, {"a": a, "c": c}, (0.05, 1.6), states, [("invasion", 1), ("fold", fold)])


def food_chain(random, T, M):
    """A resource, its consumer, and a predator that saturates: three ODEs, whatever the consumer's size does."""
    c, death, half = random.uniform(0.1, 0.5), random.uniform(0.1, 0.5), random.uniform(0.2, 1)
    model = {
        "domain": [0, 1],
        "growth": "R/(1 + R)*(1 - x)/T",
        "mortality": "(c + P/(half*M + total))/T",
        "initial": "M",
        "integrals": {"total": "1"},
        "environment": {
            "R": {"rate": "(p - R - R*total/M)/T", "initial": 1},
            "P": {"rate": "(total/(half*M + total) - death)*P/T", "initial": "M"},
        },
        "births": [{"rate": "R/T", "at": 0}],
    }
    prey = death * half / (1 - death)

    def state(r, n, q):
        eaten = half / (half + n) ** 2
        jacobian = [[-1 - n, -r, 0], [n, r - c - q * eaten, -n / (half + n)], [0, q * eaten, n / (half + n) - death]]
        leading = rightmost(np.linalg.eigvals(jacobian), -c - q / (half + n))
        return State({"R": r, "mass": M * n, "P": M * q}, leading / T)

    def with_predator(p):
        return state(p / (1 + prey), prey, (p / (1 + prey) - c) * (half + prey))

    def states(p):
        found = [state(p, 0, 0)]
        if p > c:
            found.append(state(c, p / c - 1, 0))
        return [*found, with_predator(p)] if p > c * (1 + prey) else found

    hopfs = [("hopf", p) for p in crossings(lambda p: with_predator(p).leading.real, 1.001 * c * (1 + prey), 6)]
    special = [("invasion", c), ("invasion", c * (1 + prey)), *hopfs]
    return Case(model, {"c": c, "death": death, "half": half}, (0.02, 6), states, special)


def competitors(random, T, M):
    """Two species of Lotka and Volterra, which coexist or exclude each other."""
    a, b = random.uniform(0.3, 0.8, 2) if random.random() < 0.5 else random.uniform(1.2, 2, 2)

    def species(own, other, births, rivalry):
        return {
            "domain": [0, math.inf],
            "growth": "1/T",
            "mortality": f"(1 + ({own} + {rivalry}*{other})/M)/T",
            "initial": {"density": "M", "support": [0, 1]},
            "integrals": {own: "1"},
            "births": [{"rate": f"(1 + {births})/T", "at": 0}],
        }

    def states(p):
        found, both = [], np.linalg.solve([[1, a], [b, 1]], [p, 1])
        for u, v in [(0, 0), (p, 0), (0, 1), *([both] if both.min() > 0 else [])]:
            jacobian = [[p - 2 * u - a * v, -a * u], [-b * v, 1 - b * u - 2 * v]]
            leading = rightmost(np.linalg.eigvals(jacobian), -1 - min(u + a * v, v + b * u))
            found.append(State({"mass_one": M * u, "mass_two": M * v}, leading / T))
        return found

    model = {"species": {"one": species("U", "V", "p", "a"), "two": species("V", "U", "1", "b")}}
    return Case(model, {"a": a, "b": b}, (0.1, 4), states, [("invasion", a), ("invasion", 1 / b)])


def stages(random, T, M):
    """Larvae that immigrate and mature, and adults that crowd: two ODEs, with two birth states."""
    maturing, c, arrivals = random.uniform(0.3, 2), random.uniform(0.3, 2), log_uniform(random, 0.01, 1)
    larva = {"domain": [0, 1], "growth": "(1 - x)/T", "mortality": "(1 + maturing)/T", "initial": "M"}
    larva |= {"births": [{"rate": "maturing/T", "at": 0, "into": "adult"}]}
    larva |= {"immigration": [{"rate": "arrivals*M/T", "at": 0.5}]}
    adult = {"domain": [0, math.inf], "growth": "1/T", "mortality": "(c + adults/M)/T", "initial": 0}
    adult |= {"integrals": {"adults": "1"}, "births": [{"rate": "p/T", "at": 0, "into": "larva"}]}

    def states(p):
        share = maturing / (1 + maturing)
        n = np.roots([1, c - share * p, -share * arrivals]).max()
        roots = np.linalg.eigvals([[-1 - maturing, p], [maturing, -c - 2 * n]])
        results = {"mass_adult": M * n, "mass_larva": M * (p * n + arrivals) / (1 + maturing)}
        return [State(results, rightmost(roots, -min(1 + maturing, c + n)) / T)]

    values = {"maturing": maturing, "c": c, "arrivals": arrivals}
    return Case({"species": {"larva": larva, "adult": adult}}, values, (0, 6), states)


def hierarchy(random, T, M):
    """The larger shade the smaller. Over everyone that averages to half the total: N' = N (p - c - N/2)."""
    c = random.uniform(0.3, 2)
    model = {
        "domain": [0, 1],
        "growth": "(1 - x)/(1 + shade/M)/T",
        "mortality": "(c + shade/M)/T",
        "initial": "M",
        "larger": {"shade": "1"},
        "births": [{"rate": "p/T", "at": 0}],
    }

    def states(p):
        found = [State({"mass": 0}, rightmost([p - c], -c) / T)]
        return [*found, State({"mass": 2 * M * (p - c)}, rightmost([c - p], -c) / T)] if p > c else found

    return Case(model, {"c": c}, (0.1, 2.5 * c), states, [("invasion", c)])


def window(random, T, M):
    """A linear model that breeds between two ages and leaves at a third: Euler and Lotka's equation."""
    c, first, last = random.uniform(0.1, 1), random.uniform(0.5, 2), random.uniform(2.2, 4)
    model = {
        "domain": [0, 5],
        "growth": "1/T",
        "mortality": "c/T",
        "initial": "M",
        "births": [{"rate": "where(first < x < last, p/T, 0)", "at": 0}],
    }

    def offspring(rate):
        return (math.exp(-(c + rate) * first) - math.exp(-(c + rate) * last)) / (c + rate)

    def states(p):
        rate = brentq(lambda rate: p * offspring(rate) - 1, -9.1, 9.3, xtol=1e-15)
        return [State({"mass": 1, "growth_rate": rate / T}, rate / T)]

    return Case(model, {"c": c, "first": first, "last": last}, (0.2, 8), states, [("invasion", 1 / offspring(0))])


def gaussian_competition(random, T, M):
    """One trait survives until p = w². Then two do, at ±d with masses m: p - d² = m (1 + α(2d)), and 2 m α(2d) = w²."""
    w, centre = random.uniform(0.5, 1.2), random.uniform(-0.5, 0.5)
    model = {
        "domain": [-3, 3],
        "mortality": "(rivals/M - p + (x - centre)^2)/T",
        "initial": "M",
        "interactions": {"rivals": "exp(-((x - y)/w)^2)"},
    }

    def states(p):
        if p <= w * w:
            return [State({"mass": M * p, "mean": centre, "peaks": 1} if p > 0 else {"mass": 0}, -abs(p) / T)]
        u = brentq(lambda u: u / 4 + (math.exp(u) + 1) / 2 - p / w**2, 0, 5, xtol=1e-15)  # u = (2d/w)²
        m = w * w * math.exp(u) / 2
        return [State({"mass": 2 * M * m, "variance": u * w * w / 4, "peaks": 2}, -m * (1 - math.exp(-u)) / T)]

    third = brentq(lambda u: u / 4 + (math.exp(u) + 1) / 2 - math.exp(0.75 * u), 0.5, 5)
    high = w * w * (1 + 0.9 * (math.exp(0.75 * third) - 1))
    return Case(model, {"w": w, "centre": centre}, (-0.3, high), states, [("invasion", 0), ("branching", w * w)])


def house_of_cards(random, T, M):
    """Mutants are uniform on [0, 1]. The density is u/(N + s x - p + u) times the mass N, with a logarithm for N."""
    u, s = random.uniform(0.3, 1), random.uniform(0.3, 1.5)
    model = {
        "domain": [0, 1],
        "mortality": "(total/M + s*x - p + u)/T",
        "initial": "M",
        "integrals": {"total": "1"},
        "births": [{"rate": "u/T", "kernel": "1", "support": [0, 1]}],
    }
    gap = s / math.expm1(s / u)

    def states(p):
        n = gap + p - u
        found = [State({"mass": 0}, n / T)]
        return [*found, State({"mass": M * n, "mean": (u - gap) / s}, -1, is_exact=False)] if n > 0 else found

    return Case(model, {"u": u, "s": s}, (-0.5, 1.5), states, [("invasion", u - gap)])


def _dividing(g, c, span, leading, T, M):
    """Cells split at a steady rate and crowd: N' = N (p - c - N), and the mean size is g/(g + p).

    `leading(p)` are the last arguments of their state.
    """
    model = {
        "domain": [0, 1],
        "growth": "g*(1 - x)/T",
        "mortality": "(p + c + total/M)/T",
        "initial": "M",
        "integrals": {"total": "1"},
        "births": [{"rate": "2*p/T", "at": "x/2"}],
    }

    def states(p):
        found = [State({"mass": 0}, (p - c) / T)]
        return [*found, State({"mass": M * (p - c), "mean": g / (g + p)}, *leading(p))] if p > c else found

    return Case(model, {"g": g, "c": c}, span, states, [("invasion", c)])


def fission(random, T, M):
    g, c = random.uniform(0.5, 2), random.uniform(0.5, 1.5)
    return _dividing(g, c, (0.4, 3), lambda p: (-1, False), T, M)


def adults_at_rest(random, T, M):
    """Juveniles cross [0, 1] either way, and stay as adults, at an end or inside."""
    c, g, sign = random.uniform(0.5, 2), random.uniform(0.4, 1), int(random.choice([-1, 1]))
    model = {
        "domain": sorted([0, sign * int(random.choice([1, 1, 2]))]),
        "growth": "where(sign*x < 1, sign*g/T, 0)",
        "mortality": "c/T",
        "initial": "M",
        "integrals": {"adults": "sign*x >= 1"},
        "births": [{"rate": "where(sign*x >= 1, p*c*exp(c/g - adults/M)/T, 0)", "at": 0}],
    }

    results = {"mean": -sign * g * math.expm1(-c / g) / c}
    return _delayed_births(model, {"c": c, "g": g, "sign": sign}, 1 / g, results, random.uniform(8, 60), T, M)


def density_with_atom(random, T, M):
    """Offspring are uniform on [0, 1], and grow until 1: N' = N (p - c - N). With k = p/g, the density is
    N (1 - exp(-k x)), and the rest of N is an atom."""
    g, c, sign = random.uniform(0.5, 2), random.uniform(0.5, 1.5), int(random.choice([-1, 1]))
    model = {
        "domain": sorted([0, sign * int(random.choice([1, 2]))]),
        "growth": "where(sign*x < 1, sign*g/T, 0)",
        "mortality": "(c + total/M)/T",
        "initial": "M",
        "integrals": {"total": "1", "adults": "sign*x >= 1"},
        "births": [{"rate": "p/T", "kernel": "1", "support": sorted([0, sign])}],
    }

    def states(p):
        found, results = [State({"mass": 0}, (p - c) / T)], {"mass": M * (p - c)}
        results["adults"] = -M * (p - c) * math.expm1(-p / g) * g / p
        return [*found, State(results, (c - p) / T)] if p > c else found

    return Case(model, {"g": g, "c": c, "sign": sign}, (0.4, 3), states, [("invasion", c)])


def infinite_density(random, T, M):
    """As `fission`, but growth is so much faster than death that the density is infinite where growth ends."""
    g, c = random.uniform(3, 10), random.uniform(0.1, 0.3)
    return _dividing(g, c, (0.05, 1), lambda p: ((c - p) / T,), T, M)


def condensation(random, T, M):
    """Kingman's: uniform mutants are too few to spread the population, and the share 1 - 2u/s has the best trait.

    The model is linear, since a state with such an atom is approached more slowly than exponentially.
    """
    u, s = random.uniform(0.05, 0.3), random.uniform(0.8, 1.5)
    model = {
        "domain": [0, 1],
        "mortality": "(s*sqrt(x) - p)/T",
        "initial": "M",
        "births": [{"rate": "u/T", "kernel": "1", "support": [0, 1]}],
    }

    def states(p):
        return [State({"growth_rate": p / T, "mean": 2 * u / (3 * s)}, p / T, is_exact=False)]

    return Case(model, {"u": u, "s": s}, (0.5, 1.5), states, tolerance=1e-4, has_diagram=False)


FAMILIES = {
    family.__name__: family
    for family in (
        *(gamma_fertility, blowflies, allee, food_chain, competitors, stages, hierarchy, window),
        *(gaussian_competition, house_of_cards, fission),
        *(adults_at_rest, density_with_atom, infinite_density, condensation),
        *equilibrium_transfers.FAMILIES,
    )
}


def draw_case(seed, family, number):
    """Draw the case with this number from the named family. Its `p` lies inside its span."""
    random = np.random.default_rng(random_seed(seed, family, number))
    units = {"T": log_uniform(random, 1e-6, 1e6), "M": log_uniform(random, 1e-9, 1e9)}
    case = FAMILIES[family](random, **units)
    parameters = {key: float(value) for key, value in (case.parameters | units).items()}
    special = [(kind, p) for kind, p in case.special if case.span[0] < p < case.span[1]]
    return replace(case, parameters=parameters | {"p": random.uniform(*case.span)}, special=special)
