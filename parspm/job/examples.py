"""Find the job files that ship with parspm."""

import functools
from pathlib import Path


@functools.cache
def example_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.parent.glob("examples/*.toml"))}
