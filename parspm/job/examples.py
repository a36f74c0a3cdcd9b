"""The job files that ship with parspm."""

from pathlib import Path

FOLDER = Path(__file__).parent.parent / "examples"


def example_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}
