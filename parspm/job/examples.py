"""Find the job files that ship with parspm."""

import functools
from pathlib import Path

FOLDER = Path(__file__).parent.parent / "examples"


@functools.cache
def example_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}
