"""Families of models whose answers are known without parspm, and seeded cases drawn from them.

| File | Holds |
|---|---|
| `family.py` | What a family is, and its random draws |
| `units.py` | A model rewritten with its units as parameters |
| `truth.py` | The true results and verdict of a problem |
| `scales.py` | The size against which the manual measures each result's error |
| `cases.py` | A seed, a family and a number, turned into a call of `parspm.solve` |
| `scoring.py` | Solutions compared with the truth |
| `flows.py` | ODEs solved by SciPy |
| `moments.py`, `cycles.py` | Families with closed moment systems |
| `characteristics.py` | Families solved by quadrature along characteristics |
| `delays.py` | Families that reduce to delay equations |
| `spectral.py` | Families solved by collocation |
| `traits.py` | Families solved at Gauss points |
| `transfers.py`, `thresholds.py`, `pulses.py`, `diffusion.py`, `states.py` | Families with those terms |
"""

from reference.families import (
    characteristics,
    cycles,
    delays,
    diffusion,
    moments,
    pulses,
    spectral,
    states,
    thresholds,
    traits,
    transfers,
)
from reference.families.family import Family

_MODULES = moments, cycles, characteristics, delays, spectral, traits, transfers, thresholds, pulses, diffusion, states
FAMILIES = {found.name: found for module in _MODULES for found in vars(module).values() if isinstance(found, Family)}
