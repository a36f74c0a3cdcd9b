import numpy as np
import pytest

from parspm.numerics.averaging import tapered_mean


@pytest.mark.parametrize("grading", [1, 1.5])
def test_an_incomplete_period_does_not_bias_the_mean(grading):
    edges = 3 + 10.5 * np.linspace(0, 1, 4001) ** grading
    middles = (edges[:-1] + edges[1:]) / 2
    rows = np.column_stack([middles, 2 + np.sin(2 * np.pi * middles)])
    assert tapered_mean(edges, rows) == pytest.approx([8.25, 2], abs=2e-5)
