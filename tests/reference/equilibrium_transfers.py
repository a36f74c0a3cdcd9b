"""Families with several states, transfers or diffusion whose equilibria are known without parspm."""

import math

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import lambertw

from reference.equilibrium_cases import Case, State, crossings, rightmost

AGE = {"domain": [0, math.inf], "growth": "1/T"}


def coupled_states(random, T, M):
    """Two states feed each other linearly, so their sums U and V, the number N and the food R obey four ODEs."""
    c, k = random.uniform(0.3, 1), random.uniform(0.2, 1.5)
    model = {
        "states": {
            "age": AGE,
            "u": {"domain": [0, math.inf], "growth": "(R - u + k*v)/T"},
            "v": {"domain": [0, 10], "growth": "(u - 2*v)/T"},
        },
        "mortality": "c/T",
        "initial": {"positions": [{"age": 1, "u": 0.5, "v": 0.2}], "masses": ["M"]},
        "integrals": {"U": "u"},
        "environment": {"R": {"rate": "(1 - R - R*U/M)/T", "initial": 1}},
        "births": [{"rate": "p*v/T", "at": {"age": 0, "u": 0, "v": 0}, "name": "born"}],
    }
    least = c * ((1 + c) * (2 + c) - k)

    def state(p, r):
        u = 1 / r - 1
        n = p * u / (2 + c) / c
        jacobian = [[-c, 0, p, 0], [r, -1 - c, k, n], [0, 1, -2 - c, 0], [0, -r, 0, -1 - u]]
        results = {"R": r, "mass": M * n, "U": M * u, "born": M * c * n / T}
        means = {"mean_age": 1 / c, "variance_age": 1 / c**2, "mean_v": c / p} if n else {}
        return State(results | means, rightmost(np.linalg.eigvals(jacobian), -c) / T)

    def states(p):
        return [state(p, 1), state(p, least / p)] if p > least else [state(p, 1)]

    return Case(model, {"c": c, "k": k}, (0.5 * least, 5 * least), states, [("invasion", least)])


def hierarchy_by_size(random, T, M):
    """The larger shade the smaller along the second state, and some are cut back: N' = N (p - c - N/2)."""
    c, cut = random.uniform(0.3, 2), random.uniform(0.1, 1)
    start = {"age": 0, "size": 0}
    model = {
        "states": {"age": AGE, "size": {"domain": [0, 1], "growth": "(1 - size)/(1 + age + shade/M)/T"}},
        "mortality": "(c + shade/M)/T",
        "initial": {"density": "M", "support": {"age": [0, 1]}},
        "larger": {"shade": {"weight": "1", "by": "size"}},
        "births": [{"rate": "p/T", "at": start}],
        "transfers": [{"rate": "cut/T", "at": start, "name": "cuts"}],
    }

    def states(p):
        found, mass = [State({"mass": 0}, (p - c) / T)], 2 * M * (p - c)
        alive = State({"mass": mass, "cuts": cut * mass / T}, rightmost([c - p], -c - cut) / T)
        return [*found, alive] if p > c else found

    return Case(model, {"c": c, "cut": cut}, (0.1, 2.5 * c), states, [("invasion", c)])


def _delayed_maturity(model, values, c, d, results, T, M):
    """Juveniles die at rate d, and reach size 1 at the speed 1/(1 + A). Then A' = F - c A for their flux F.

    Births are p c A. With the delay τ = 1 + A = ln(p)/d and κ = A/τ, the eigenvalues solve
    λ + c = c (-κ + (1 + κ) exp(-λτ) - d κ (1 - exp(-λτ))/λ). `results(A)` are the model's own.
    """

    def roots(p):
        delay = math.log(p) / d
        share = 1 - 1 / delay

        def function(z):
            echo = np.exp(-z * delay)
            return z + c - c * (-share + (1 + share) * echo - d * share * (1 - echo) / z)

        z = np.append(-0.01 + 1j * np.arange(1, 60) / delay, [-0.02, -0.3 * c]) + 0j
        with np.errstate(all="ignore"):
            for _ in range(60):
                z -= function(z) * 2e-6 / (function(z + 1e-6) - function(z - 1e-6))
            return z[np.abs(function(z)) < 1e-12]

    def states(p):
        rare = lambertw(p * c * math.exp(c - d)) - c
        found, floor = [State({"mass": 0}, rare / T)], -values["c"]
        if p > math.exp(d):
            found.append(State(results(math.log(p) / d - 1), rightmost(roots(p), floor) / T))
        return found

    high = math.exp(2.2 * d)
    hopfs = [("hopf", p) for p in crossings(lambda p: rightmost(roots(p), -c).real, 1.01 * math.exp(d), high)]
    return Case(model, values, (1, high), states, [("invasion", math.exp(d)), *hopfs])


def _juveniles(transfer):
    growing = {"domain": [0, 1], "growth": "1/(1 + A/M)/T", "mortality": "d/T", "initial": "M"}
    return growing | {"transfers": [{"when": "x >= 1", "into": "adult", "name": "maturing"} | transfer]}


def maturation(random, T, M):
    """A threshold on the domain's end leads to a fixed state."""
    c, d = random.uniform(0.5, 2), random.uniform(0.5, 1.5)
    adult = AGE | {"mortality": "c/T", "initial": 0, "integrals": {"A": "1"}}
    adult["births"] = [{"rate": "p*c/T", "at": 0, "into": "juvenile"}]
    model = {"species": {"juvenile": _juveniles({"at": 0}), "adult": adult}}

    def results(adults):
        return {"mass_adult": M * adults, "maturing": M * c * adults / T, "mean_adult": 1 / c}

    return _delayed_maturity(model, {"c": c, "d": d}, c, d, results, T, M)


def settlement(random, T, M):
    """Those who mature are spread out by a kernel, which takes a density."""
    c, d = random.uniform(0.5, 2), random.uniform(0.5, 1.5)
    adult = {"domain": [0, 2], "mortality": "c/T", "initial": 0, "integrals": {"A": "1"}}
    adult["births"] = [{"rate": "p*c/T", "at": 0, "into": "juvenile"}]
    juvenile = _juveniles({"kernel": "y", "support": [0, "x"]}) | {"domain": [0, 3], "initial": 0}
    model = {"species": {"juvenile": juvenile, "adult": adult | {"initial": "M"}}}

    def results(adults):
        return {"mass_adult": M * adults, "maturing": M * c * adults / T, "mean_adult": 2 / 3}

    return _delayed_maturity(model, {"c": c, "d": d}, c, d, results, T, M)


def inherited_age(random, T, M):
    """Adults keep their age, and count as exp(-k age). That is as if k were added to both death rates."""
    c, d, k = random.uniform(0.5, 2), random.uniform(0.3, 1), random.uniform(0.2, 0.5)
    juvenile = {
        "states": {"size": {"domain": [0, math.inf], "growth": "1/(1 + A/M)/T"}},
        "mortality": "d/T",
        "initial": {"positions": [{"age": 0, "size": 0.5}], "masses": ["M"]},
        "transfers": [{"when": "size >= 1", "into": "adult", "name": "maturing"}],
    }
    adult = {"mortality": "c/T", "initial": 0, "integrals": {"A": "exp(-k*age)"}}
    adult["births"] = [{"rate": "p*(c + k)*exp(-k*age)/T", "at": {"age": 0, "size": 0}, "into": "juvenile"}]
    model = {"states": {"age": AGE}, "species": {"juvenile": juvenile, "adult": adult}}

    def results(adults):
        flux = M * (c + k) * adults * math.exp(k * (1 + adults))
        return {"A": M * adults, "maturing": flux / T, "mass_adult": flux / c, "mean_age_adult": 1 + adults + 1 / c}

    return _delayed_maturity(model, {"c": c, "d": d, "k": k}, c + k, d + k, results, T, M)


def division_at_a_size(random, T, M):
    """Cells halve on reaching size 2, once in a time 1/g. The model is linear."""
    g = random.uniform(0.5, 2)
    model = {
        "domain": [0, math.inf],
        "growth": "g/T",
        "mortality": "p/T",
        "initial": {"density": "M", "support": [1, 2]},
        "transfers": [{"when": "x >= 2", "at": "x/2", "count": 2, "name": "divisions"}],
    }
    doubling = g * math.log(2)

    def states(p):
        results = {"growth_rate": (doubling - p) / T, "mean": 1 / math.log(2), "divisions": doubling / T}
        return [State(results, (doubling - p) / T)]

    return Case(model, {"g": g}, (0.1, 2), states, [("invasion", doubling)])


def epidemic(random, T, M):
    """Infection and recovery keep a state on which nothing depends: the three ODEs of Kermack and McKendrick."""
    c, recovery, g = random.uniform(0.5, 1), random.uniform(1, 4), random.uniform(0.05, 0.1)
    shared = {"domain": [0, 1], "growth": "g*(1 - x)/T", "mortality": "c/T", "initial": "M"}
    susceptible = shared | {"immigration": [{"rate": "c*M/T", "at": 0}]}
    susceptible["transfers"] = [{"rate": "p*ill/M/T", "into": "I", "name": "cases"}]
    infected = shared | {"integrals": {"ill": "1"}, "transfers": [{"rate": "recovery/T", "into": "R"}]}
    least = c + recovery

    def state(p, s):
        i = c * (1 - s) / least
        roots = np.linalg.eigvals([[-c - p * i, -p * s], [p * i, p * s - least]])
        results = {"mass_S": M * s, "mass_I": M * i, "cases": M * p * s * i / T, "mean": g / (g + c)}
        return State(results, rightmost(roots, -c) / T)

    def states(p):
        return [state(p, 1), state(p, least / p)] if p > least else [state(p, 1)]

    model, values = {"species": {"S": susceptible, "I": infected, "R": shared}}, {"c": c, "recovery": recovery, "g": g}
    return Case(model, values, (0.5 * least, 3 * least), states, [("invasion", least)])


def small_mutations(random, T, M):
    """The harmonic oscillator: a Gaussian of variance s = √D, whose next mode fades at the rate 2s."""
    s = random.uniform(0.05, 0.15)
    model = {
        "domain": [-3.5, 3.5],
        "diffusion": "s^2/T",
        "mortality": "(x^2 + total/M - p)/T",
        "initial": "M",
        "integrals": {"total": "1"},
    }

    def states(p):
        found = [State({"mass": 0}, (p - s) / T)]
        return [*found, State({"mass": M * (p - s), "variance": s}, -min(p - s, 2 * s) / T)] if p > s else found

    return Case(model, {"s": s}, (0, 1), states, [("invasion", s)])


def random_growth(random, T, M):
    """Newborns enter at 0, drift and diffuse, and growth carries them out at 1. The density is two exponentials."""
    g, D, c = random.uniform(0.3, 1), random.uniform(0.02, 0.3), random.uniform(0.2, 0.5)
    model = {
        "domain": [0, 1],
        "growth": "g/T",
        "diffusion": "D/T",
        "mortality": "(c + total/M)/T",
        "initial": "M",
        "integrals": {"total": "1"},
        "births": [{"rate": "p/T", "at": 0}],
        "outflow": "grown",
    }

    def leaving(deaths):
        rates = np.roots([D, -g, -deaths])
        weights = np.linalg.solve([(g - D * rates) * np.exp(-rates), rates], [1, 0])
        return g * weights.sum()

    def states(p):
        deaths = brentq(lambda k: p * (1 - leaving(k)) / k - 1, -0.999 * g * g / (4 * D), 10.1, xtol=1e-15)
        found, n = [State({"mass": 0}, (deaths - c) / T)], deaths - c
        alive = State({"mass": M * n, "grown": M * p * n * leaving(deaths) / T}, -1, is_exact=False)
        return [*found, alive] if n > 0 else found

    least = c / (1 - leaving(c))
    return Case(model, {"g": g, "D": D, "c": c}, (least - 0.5 * c, 4), states, [("invasion", least)])


def crowded_diffusion(random, T, M):
    """D varies with the state and the population, against a drift to 0. With no flux, Dμ is a power of 1 + x²."""
    g, d, c = random.uniform(0.5, 2), random.uniform(0.1, 0.5), random.uniform(0.5, 1.5)
    model = {
        "domain": [0, 2],
        "growth": "-g*x/T",
        "diffusion": "d*(1 + x^2)*(1 + total/M)/T",
        "mortality": "(c + total/M - p)/T",
        "initial": "M",
        "integrals": {"total": "1"},
    }

    def states(p):
        found = [State({"mass": 0}, (p - c) / T)]
        if p > c:
            power = -1 - g / (2 * d * (1 + p - c))
            sums = [quad(lambda x, k: x**k * (1 + x * x) ** power, 0, 2, (k,), epsabs=1e-13)[0] for k in (0, 1)]
            found.append(State({"mass": M * (p - c), "mean": sums[1] / sums[0]}, -1, is_exact=False))
        return found

    return Case(model, {"g": g, "d": d, "c": c}, (0.2, 3), states, [("invasion", c)])


def integrate_and_fire(random, T, M):
    """A threshold absorbs those who diffuse, and resets them. Its flux is 1 over the mean time of first passage."""
    g, D = random.uniform(0.5, 2), random.uniform(0.05, 0.5)
    model = {
        "domain": [0, 2],
        "growth": "g/T",
        "diffusion": "D/T",
        "mortality": "(total/M - p)/T",
        "initial": {"density": "M", "support": [0, 1]},
        "integrals": {"total": "1"},
        "transfers": [{"when": "x >= 1", "at": 0.25, "name": "firing"}],
    }
    passage = 0.75 / g - D / g**2 * (math.exp(-0.25 * g / D) - math.exp(-g / D))

    def states(p):
        found = [State({"mass": 0}, p / T)]
        return [*found, State({"mass": M * p, "firing": M * p / passage / T}, -1, is_exact=False)] if p > 0 else found

    return Case(model, {"g": g, "D": D}, (-0.3, 2), states, [("invasion", 0)])


def drifting_trait(random, T, M):
    """A density in two states. The trait diffuses towards 1/(1 + trait), and is passed on. Life ends at age 1."""
    c, d = random.uniform(0.2, 0.5), random.uniform(0.1, 0.5)
    model = {
        "states": {"trait": {"domain": [0, 1], "diffusion": "d*(1 + trait)/T"}, "age": AGE | {"domain": [0, 1]}},
        "mortality": "(c + total/M)/T",
        "initial": "M",
        "integrals": {"total": "1"},
        "births": [{"rate": "p/T", "at": {"age": 0}}],
        "outflow": "aged",
    }

    def states(p):
        deaths = brentq(lambda k: -p * math.expm1(-k) / k - 1, 1e-3, 10, xtol=1e-15)
        found, n = [State({"mass": 0}, (deaths - c) / T)], deaths - c
        results = {"mass": M * n, "aged": M * p * n * math.exp(-deaths) / T, "mean_trait": 1 / math.log(2) - 1}
        return [*found, State(results, -1, is_exact=False)] if n > 0 else found

    return Case(model, {"c": c, "d": d}, (1.05, 3), states, [("invasion", -c / math.expm1(-c))], has_diagram=False)


def fission_in_two_states(random, T, M):
    """Division resets one state and halves the other: N' = N (p - c - N), and each mean obeys an ODE."""
    g, h, c = random.uniform(0.2, 0.5), random.uniform(0.5, 1), random.uniform(0.5, 1)
    model = {
        "states": {
            "phase": {"domain": [0, 1], "growth": "g*(1 - phase)/T"},
            "size": {"domain": [0, 1], "growth": "h*(1 - size)/T"},
        },
        "mortality": "(c + total/M)/T",
        "initial": "M",
        "integrals": {"total": "1"},
        "transfers": [{"rate": "p/T", "count": 2, "at": {"phase": 0, "size": "size/2"}}],
    }

    def states(p):
        results = {"mass": M * (p - c), "mean_phase": g / (g + 2 * p), "mean_size": h / (h + p)}
        return [State({"mass": 0}, (p - c) / T), State(results, -1, is_exact=False)]

    return Case(model, {"g": g, "h": h, "c": c}, (1.2, 2.5), states, has_diagram=False)


FAMILIES = (
    *(coupled_states, hierarchy_by_size, maturation, settlement, inherited_age, division_at_a_size, epidemic),
    *(small_mutations, random_growth, crowded_diffusion, integrate_and_fire, drifting_trait, fission_in_two_states),
)
