"""Both generators identify a case by a seed, the name of its family and its number within that family.

So adding, removing or reordering families changes no other family's cases.
"""

import itertools
import zlib
from collections.abc import Iterable


def random_seed(seed: int, family: str, number: int) -> tuple[int, int, int]:
    """Return the seed of one case's random numbers. The name enters it so that families draw different units."""
    return seed, zlib.crc32(family.encode()), number


def in_turns(families: Iterable[str], count: int, first: int = 0) -> list[tuple[str, int]]:
    """List `count` cases as (family, number): case `first` of every family, then the next of each, and so on."""
    names = list(dict.fromkeys(families))
    if not names:
        raise ValueError("there is no family to draw from")
    return list(itertools.islice(((name, number) for number in itertools.count(first) for name in names), count))
