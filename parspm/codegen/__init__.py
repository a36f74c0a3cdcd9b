"""Turn expressions and loops into cached numba code. Knows no solver."""
