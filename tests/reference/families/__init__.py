"""Families of models whose answers are known without parspm, and seeded cases drawn from them.

| File | Holds |
|---|---|
| `family.py` | What a family is, and its random draws |
| `units.py` | A model rewritten with its units as parameters |
| `truth.py` | The true results and verdict of a problem |
| `cases.py` | A seed and a number, turned into a call of `parspm.solve` |
| `scoring.py` | Solutions compared with the truth |
| `flows.py` | ODEs solved by SciPy |
| `moments.py`, `cycles.py` | Families with closed moment systems |
| `characteristics.py` | Families solved by quadrature along characteristics |
| `delays.py` | Families that reduce to delay equations |
| `spectral.py` | Families solved by collocation |
| `traits.py` | Families solved at Gauss points |
"""

from reference.families import characteristics, cycles, delays, moments, spectral, traits
from reference.families.family import Family

FAMILIES = {
    found.name: found
    for module in (moments, cycles, characteristics, delays, spectral, traits)
    for found in vars(module).values()
    if isinstance(found, Family)
}
