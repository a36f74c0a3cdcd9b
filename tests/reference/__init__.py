"""Answers that parspm had no part in, shared by the tests and the scripts.

| File | Comes from |
|---|---|
| `example1-tables.csv` | Tables 1 and 2 of the paper, with the misprints in docs/paper.md corrected |
| `baseline.py` | The paper's schemes, written again in NumPy |
| `known_answers.py` | Closed forms, quadrature along characteristics, and closed systems of ODEs solved by SciPy |
| `families/` | The same, with delay equations and collocation, for models drawn at random |
| `equilibria.py` | Closed forms and characteristic equations of random models, for `equilibrium_scores.py` |

The two generators of random models share `sampling.py` and `bars.py`.
"""

from pathlib import Path

EXAMPLE_1_TABLES = Path(__file__).with_name("example1-tables.csv")
