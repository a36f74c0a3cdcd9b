"""Families in which each individual's fate has a closed form, summed by quadrature."""

import functools
import math

import numpy as np
from scipy.special import roots_legendre

from reference.families.family import Problem, family, particle_summary

# Panels shrink towards both ends of a piece, where any thin layer lies.
_HALF = np.concatenate([[0], 2.0 ** np.arange(-24, -4), np.arange(1, 9) / 16])
_PANELS = np.concatenate([_HALF, 1 - _HALF[-2::-1]])


def _nodes(order, low, high, kinks=()):
    """Gauss points and weights on [low, high], for a function that is smooth between the kinks."""
    edges = np.unique(np.clip([low, max(low, high), *kinks], low, max(low, high)))
    cuts = edges[:-1, None] + np.diff(edges)[:, None] * _PANELS
    points, weights = roots_legendre(order)
    halves = np.diff(cuts).reshape(-1, 1) / 2
    return (cuts[:, :-1].reshape(-1, 1) + halves * (1 + points)).ravel(), (halves * weights).ravel()


def _by_quadrature(results):
    """A `Problem.history` from `results(nodes, t)`."""
    return lambda fine: functools.partial(results, functools.partial(_nodes, 16 if fine else 11))


@family(
    domain=[0, 1],
    growth="v*(1 + a*x)",
    mortality="c",
    initial="1 + x",
    immigration=[{"rate": "inflow", "at": "entry"}],
    outflow="leaving",
    counts={"low": {"between": [0, "edge"]}, "high": {"between": ["edge", 1], "weight": "x"}},
)
def outflow(draw, p):
    """Everyone leaves through one end or the other. Without immigrants, nobody is left."""
    p.v, p.a, p.c, p.edge = draw.sign(), draw.log(0.1, 3), draw.log(0.03, 5), draw.uniform(0.1, 0.9)
    p.entry, p.inflow = p.v < 0, 0 if draw.chance(0.2) else draw.log(0.1, 10)

    def moved(x, t):
        return ((1 + p.a * x) * np.exp(p.v * p.a * t) - 1) / p.a

    def age_at(x):
        return math.log((1 + p.a * x) / (1 + p.a * p.entry)) / (p.v * p.a)

    def leaving(t):
        if t > (transit := age_at(1 - p.entry)):
            return p.inflow * math.exp(-p.c * transit)
        x = moved(1 - p.entry, -t)
        return (1 + x) * (1 + p.a * x) * math.exp(-p.c * t)

    def results(nodes, t):
        t = min(t, 1.001 * age_at(1 - p.entry))  # nothing changes later
        x, w = nodes(max(moved(0, -t), 0), min(moved(1, -t), 1), [moved(p.edge, -t)])
        age, v = nodes(0, min(t, age_at(1 - p.entry)), [age_at(p.edge)])
        m = np.append(w * (1 + x) * math.exp(-p.c * t), v * p.inflow * np.exp(-p.c * age))
        x = np.append(moved(x, t), moved(p.entry, age))
        counts = {"low": m @ (x < p.edge), "high": m @ (x * (x >= p.edge))}
        return particle_summary(x, m) | counts | {"leaving": leaving(t)}

    t_end = draw.duration(1, p.c, longest=math.inf if p.inflow else 10) / (1 + p.a)
    return Problem(t_end, _by_quadrature(results), "stationary" if p.inflow else "extinct")


_RISK = {"argument": [0, 0.1, 1, 4.5, 7, 10], "value": [4, 0.5, 0.1, 0.6, 2, 2]}


def _steps(table, x):
    return np.take(table["value"], np.searchsorted(table["argument"], x, side="right") - 1)


@family(
    domain=[0, 10],
    growth="where(x < mature, 1, pace)",
    mortality="c*(risk(x) + 0.2*floor(x/band))",
    initial={"density": "1", "support": [0, 2]},
    tables={"risk": _RISK | {"interpolation": "step", "outside": "hold"}},
    integrals={"adults": "x >= mature"},
    immigration=[{"rate": "inflow", "at": 0}],
)
def life_table(draw, p):
    """Moving individuals cross a jump in growth, and steps in mortality from a table and from `floor`."""
    p.mature, p.pace, p.c = draw.uniform(1, 6), draw.log(0.3, 3), draw.log(0.03, 1)
    p.band, p.inflow = draw.uniform(1.1, 4), draw.log(0.1, 10)
    edges = np.unique([*_RISK["argument"], p.mature, *np.arange(0, 10, p.band)])
    middles = (edges[1:] + edges[:-1]) / 2
    stays = np.diff(edges) / np.where(middles < p.mature, 1, p.pace)
    ages = np.cumsum([0, *stays])
    hazards = np.cumsum([0, *stays * p.c * (_steps(_RISK, middles) + 0.2 * np.floor(middles / p.band))])

    def results(nodes, t):
        oldest = min(np.interp(2, edges, ages), ages[-1] - t)
        first, w = nodes(0, oldest, [*ages, *ages - t])
        w = w * np.where(first < p.mature, 1, p.pace) * np.exp(np.interp(first, ages, hazards))
        age, v = nodes(0, min(t, ages[-1]), ages)
        age = np.append(first + t, age)
        x, m = np.interp(age, ages, edges), np.append(w, p.inflow * v) * np.exp(-np.interp(age, ages, hazards))
        return particle_summary(x, m) | {"adults": m @ (age >= p.mature)}

    return Problem(draw.duration(1, p.pace, 4 * p.c), _by_quadrature(results), "stationary")


def _selected(masses, fitness, t):
    """Standing masses that grow at fitness − N, where the fitness is positive."""
    best = fitness.max()
    grown, unit = masses * np.exp((fitness - best) * t), math.exp(-best * t)
    return grown / (unit + ((grown - masses * unit) / fitness).sum())


_TOLL = {"argument": [0, 0.15, 0.4, 0.77, 1], "value": [0.3, 0, 0.2, 0.05, 0.05]}


@family(
    domain=[0, 1],
    mortality="N - 2 + where(abs(x - centre) < half, 0, cost) + 0.1*floor(bands*x) + toll(x)",
    initial="seed*(1 + x)",
    tables={"toll": _TOLL | {"interpolation": "step", "outside": "hold"}},
    integrals={"N": "1", "upper": "where(x > centre, x, 0)"},
)
def standing(draw, p):
    """Selection among standing individuals, whose fitness jumps by `where`, by `floor` and by a table."""
    p.centre, p.half, p.cost = draw.uniform(0.2, 0.8), draw.log(0.003, 0.2), draw.uniform(0.1, 1)
    p.bands, p.seed = draw.uniform(1.5, 5), draw.log(1e-3, 1)
    kinks = [*_TOLL["argument"], p.centre - p.half, p.centre, p.centre + p.half, *np.arange(5) / p.bands]

    def results(nodes, t):
        x, w = nodes(0, 1, kinks)
        fitness = 2 - p.cost * (abs(x - p.centre) >= p.half) - 0.1 * np.floor(p.bands * x) - _steps(_TOLL, x)
        m = _selected(w * p.seed * (1 + x), fitness, t)
        return particle_summary(x, m) | {"N": m.sum(), "upper": m @ (x * (x > p.centre))}

    return Problem(draw.duration(2), _by_quadrature(results), "stationary")


def _stabilising(x, N, optimum, strength, time_unit, state_unit, mass_unit, shift):
    return (N / mass_unit - 1 + strength * ((x - shift) / state_unit - optimum) ** 2) / time_unit


@family(domain=[0, 1], mortality=_stabilising, initial="seed*exp(-x)", integrals={"N": "1"})
def selection(draw, p):
    """A Python function as the rate. The population narrows for ever towards one trait."""
    p.optimum, p.strength, p.seed = draw.uniform(0.1, 0.9), draw.log(0.1, 1), draw.log(1e-3, 1)

    def results(nodes, t):
        x, w = nodes(0, 1, [p.optimum])
        m = _selected(w * p.seed * np.exp(-x), 1 - p.strength * (x - p.optimum) ** 2, t)
        return particle_summary(x, m) | {"N": m.sum()}

    return Problem(draw.duration(1), _by_quadrature(results), "stationary")


_CLIMATE = {"argument": [0, 0.2, 0.23, 0.6, 1], "value": [1, 12, 0, 1.1, 1]}


@family(
    domain=[0, 1],
    growth="g*climate(years*t)*x*(1 - x)",
    mortality="c*climate(years*t)*x + where(t < change, before, after)",
    initial="1",
    tables={"climate": _CLIMATE | {"interpolation": "step", "outside": "periodic"}},
)
def schedule(draw, p):
    """Logistic growth, with jumps in time from a periodic step table and from `where`."""
    p.g, p.c, p.years, p.change = draw.log(0.3, 6), draw.log(0.3, 30), draw.log(0.5, 200), draw.uniform(0.05, 0.98)
    p.before, p.after = (draw.sign() * draw.log(0.3, 200) for _ in range(2))
    totals = np.cumsum([0, *np.diff(_CLIMATE["argument"]) * _CLIMATE["value"][:-1]])

    def results(nodes, t):
        whole, part = divmod(p.years * t, 1)
        factor = math.exp(p.g * (whole * totals[-1] + np.interp(part, _CLIMATE["argument"], totals)) / p.years)
        x, w = nodes(0, 1)
        spread = 1 - x + x * factor
        hazard = p.c / p.g * np.log(spread) + p.before * min(t, p.change) + p.after * max(t - p.change, 0)
        return particle_summary(x * factor / spread, w * np.exp(-hazard))

    return Problem(1, _by_quadrature(results))


@family(
    domain=[0, "inf"],
    growth="v",
    mortality="c + dose*x*exp(-((t - moment)/w)^2)/(w*sqrt(pi))",
    initial={"density": "1", "support": [0, 1]},
)
def pulse(draw, p):
    """One smooth cull, which may be very brief."""
    p.v, p.c, p.dose = draw.log(0.1, 3), draw.log(0.1, 3), draw.log(0.1, 3)
    p.moment, p.w = draw.uniform(0.05, 0.98), draw.log(1e-5, 0.3)

    def results(nodes, t):
        start, end = -p.moment / p.w, (t - p.moment) / p.w
        share = (math.erf(end) - math.erf(start)) / 2
        lag = p.moment * share + p.w * (math.exp(-(start**2)) - math.exp(-(end**2))) / (2 * math.sqrt(math.pi))
        x, w = nodes(0, 1)
        return particle_summary(x + p.v * t, w * np.exp(-p.c * t - p.dose * (x * share + p.v * lag)))

    return Problem(1, _by_quadrature(results))


@family(
    domain=[1, 1e6],
    growth="g*x*log(1e6/x)*(1 + below)",
    mortality="c + k*shade",
    initial="(power - 1)*x^(-power)",
    larger={"shade": "1"},
    smaller={"below": "1"},
    integrals={"cover": "x^(2/3)"},
    shifts=False,
)
def forest(draw, p):
    """Hierarchies, and a steep density over six decades. The mass L above a tree obeys L' = −c L − k L²/2."""
    p.g, p.c, p.k, p.power = draw.log(0.01, 1), draw.log(0.1, 3), draw.log(1, 1e5), draw.uniform(1.3, 3.5)

    def results(nodes, t):
        def exposure(x):
            above = x ** (1 - p.power) - 1e6 ** (1 - p.power)
            return 2 / p.k * np.log1p(-p.k * above * math.expm1(-p.c * t) / (2 * p.c))

        logs, w = nodes(0, math.log(1e6))
        x = np.exp(logs)
        m = w * (p.power - 1) * x ** (1 - p.power) * np.exp(-p.c * t - p.k * exposure(x))
        x = 1e6 * (x / 1e6) ** np.exp(-p.g * (t + exposure(1.0) - exposure(x)))
        return particle_summary(x, m) | {"cover": m @ x ** (2 / 3)}

    return Problem(1, _by_quadrature(results))


@family(
    domain=[0, "inf"],
    growth=1,
    mortality="c",
    initial={"positions": ["gap", "2*gap", "4*gap"], "masses": [1, 3, 2]},
    births=[{"rate": "b", "at": 0}],
    counts={
        "young": {"between": [0, "first"]},
        "middle": {"between": ["first", "second"]},
        "old": {"between": ["second", "inf"]},
    },
)
def cohorts(draw, p):
    """Three observed cohorts and their recruits, counted in classes that tile the domain."""
    p.b, p.c = (1, draw.uniform(0.1, 0.7)) if draw.chance(0.5) else (draw.log(0.01, 0.7), 1)
    t_end = draw.duration(1, longest=300)
    p.gap = t_end * draw.log(0.1, 3)
    p.first, p.second = draw.log(0.1, 1) * (t_end + p.gap), t_end + p.gap * draw.uniform(1.05, 3.95)

    def results(nodes, t):
        age, w = nodes(0, t, [p.first, p.second])
        x = np.append(t + p.gap * np.array([1, 2, 4]), age)
        m = np.append([1, 3, 2], 6 * p.b * w * np.exp(p.b * (t - age))) * math.exp(-p.c * t)
        classes = np.bincount(np.searchsorted([p.first, p.second], x), m, 3)
        return particle_summary(x, m) | dict(zip(("young", "middle", "old"), classes, strict=True))

    return Problem(t_end, _by_quadrature(results), "exponential")
