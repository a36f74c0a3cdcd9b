"""Bounds hold every value, and jumps and pulses are found wherever they lie."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parspm.model import features
from parspm.model.expression import evaluate, symbol
from parspm.model.features import Line, breaks, smooth_pieces
from parspm.model.formula import parse
from parspm.model.intervals import bounds_of
from parspm.model.operations import FUNCTIONS
from parspm.model.tabulated import OUTSIDE, Tabulated

POINTS, VALUES = np.array([-1, 0, 0.4, 2.0]), np.array([1, 3, -2, 0.5])
TABLES = {f"{outside}_steps": Tabulated("", POINTS, VALUES, np.zeros(4), outside) for outside in OUTSIDE} | {
    f"{outside}_lines": Tabulated("", POINTS, VALUES, np.append(np.diff(VALUES) / np.diff(POINTS), 0), outside)
    for outside in OUTSIDE
}
FORMULAS = st.recursive(
    st.sampled_from(["t", "t", "0.7", "2", "-1.5"]),
    lambda inner: st.one_of(
        st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, *TABLES]), inner),
        st.builds(
            "({1}) {0} ({2})".format, st.sampled_from(["+", "-", "*", "/", "<", ">=", "and", "=="]), inner, inner
        ),
        st.builds("where({}, {}, {})".format, inner, inner, inner),
        st.builds("({})^2".format, inner),
    ),
    max_leaves=5,
)


def formula(text):
    return parse(text, symbol, TABLES)


@given(FORMULAS, st.floats(-4, 4), st.sampled_from([1e-3, 0.3, 5]))
def test_bounds_hold_every_value(text, low, width):
    expr, points = formula(text), np.linspace(low, low + width, 101)
    least, most = bounds_of(expr, {}, "t", points[:1], points[-1:])
    values = np.asarray(evaluate(expr, {"t": points}), float)
    if np.isfinite(values).all():
        slack = 1e-12 * np.abs(values).max()
        assert not ((values < least - slack) | (values > most + slack)).any()


@pytest.mark.parametrize(("p", "expected"), [(-1, (-np.inf, np.inf)), (-2, (1, np.inf)), (3, (-1, 1))])
def test_a_power_is_bounded_on_both_sides_of_zero(p, expected):
    assert bounds_of(formula("t^p"), {"p": float(p)}, "t", np.array(-1.0), np.array(1.0)) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("where(0.3 < t - floor(t) < 0.3001, 1, 0)", [0.3, 0.3001, 1, 1.3, 1.3001, 2, 2.3, 2.3001]),
        ("abs(t - 1.7) < 1e-7", [1.7 - 1e-7, 1.7 + 1e-7]),
        ("sin(3*t) > 0", [np.pi / 3, 2 * np.pi / 3]),
        ("periodic_steps(2*t)", [0.2, 1, 1.5, 1.7]),
        ("hold_lines(t)", []),
    ],
)
def test_every_jump_is_found(text, expected):
    assert breaks([formula(text)], Line("t", 0, 2.4, {})) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("width", [1e-1, 1e-4, 1e-7])
def test_pieces_follow_a_pulse_of_any_width(width):
    line = Line("t", 0, 100, {"w": width})
    (term,) = line.terms([formula("N*(1000 + exp(-((t - 37.3)/w)^2))")])
    edges, values = smooth_pieces(term, line)
    assert len(edges) < 150
    assert values @ np.diff(edges) == pytest.approx(width * np.sqrt(np.pi), rel=0.05)


def test_a_search_that_runs_out_of_pieces_says_so(monkeypatch):
    monkeypatch.setattr(features, "MOST_PIECES", 1000)
    with pytest.warns(UserWarning, match="1,000 pieces along t"):
        smooth_pieces(formula("sin(10000*t)"), Line("t", 0, 100, {}))
