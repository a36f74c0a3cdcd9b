"""The examples with transfers, pulses, diffusion and several states give the values at their tops, within their
bars.
"""

import math

import pytest
from scipy.optimize import brentq
from support import marked_slow

import parspm

ROOT_2 = math.sqrt(2)
SPREAD = 0.05 * (1 / math.sqrt(1.5) + 1 / math.sqrt(0.5))
#: Each value, and half a unit in its last known digit.
RIGHT = {
    "age-and-size": {"food": (1.7333386742991, 5e-14)},
    "epidemic-by-age": {"mass": (1, 0), "mass_S": (0.10000002, 5e-9), "mass_I": (5.127971e-4, 5e-11)},
    "maturation": {"growth_rate": (brentq(lambda r: r + 0.5 - math.exp(-2 * (r + 0.2)), 0, 1, xtol=1e-15), 0)},
    "spawning": {"mass": ((2 * math.exp(-0.5)) ** 10, 0)},
    "timed-fission": {
        "growth_rate": (ROOT_2 - 1, 0),
        "mean_age": (1, 0),
        "mean_size": (ROOT_2 + 1, 0),
        "variance_size": (1.1617604581, 5e-11),
    },
    "two-traits": {
        "mass": (1 - 0.1 * (math.sqrt(1.5) + math.sqrt(0.5)), 0),
        "variance_u": (SPREAD, 0),
        "variance_v": (SPREAD, 0),
    },
}


def assert_within_bars(row, right):
    assert row["converged"], row["message"]
    for name, (value, rounding) in right.items():
        assert abs(row[name] - value) <= row[f"{name}_error"] + rounding, name
        assert row[f"{name}_error"] <= 1e-4 * abs(value)


@pytest.mark.parametrize("name", marked_slow(RIGHT, "epidemic-by-age", "timed-fission", "two-traits"))
def test_values(name):
    row = parspm.run(name).table().iloc[0]
    assert_within_bars(row, RIGHT[name])
    assert row.get("state", "stationary") == "stationary"


def test_births_as_a_column():
    row = parspm.run("age-and-size", overrides={"model.births[1].name": "births"}).table().iloc[0]
    assert_within_bars(row, {"births": (0.2744441328845, 5e-14)})


@pytest.mark.slow
def test_mutation_as_diffusion():
    for _, row in parspm.run("mutation-as-diffusion").table().iterrows():
        assert_within_bars(row, {"mass": (1 - math.sqrt(row["D"]), 0), "variance": (math.sqrt(row["D"]), 0)})
        assert (row["state"], row["peaks"]) == ("stationary", 1)
