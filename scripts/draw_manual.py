"""Draw the manual's pictures again, by running the commands on its pages. Takes about a minute."""

import re
import subprocess
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# At this width in pixels and with this many colours, a picture fits a column of text and stays under 60 kB.
WIDTH, COLOURS = 680, 128


def blocks(page: Path) -> list[tuple[str, str]]:
    """Return the language and the text of each fenced example on a page."""
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def file_name(example: str) -> str | None:
    """Return the name in an example's first line, as in `# forest.toml`, if the example is a whole file."""
    named = re.match(r"# (\S+\.(toml|csv))\n", example)
    return named[1] if named else None


def write_files(folder: Path) -> None:
    """Save every job and table of the manual, since a page may use those of another."""
    for page in PAGES:
        for _, text in blocks(page):
            if name := file_name(text):
                (folder / name).write_text(text)


def pictures(page: Path) -> list[Path]:
    """Return the paths of the pictures that a page shows."""
    return [page.parent / target for target in re.findall(r"!\[[^]]*\]\(([^)]*)\)", page.read_text())]


def save_smaller(drawn: Path, target: Path) -> None:
    with Image.open(drawn) as image:
        smaller = image.convert("RGB").resize((WIDTH, image.height * WIDTH // image.width), Image.Resampling.LANCZOS)
    smaller.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(target, optimize=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder)
        for page in filter(pictures, PAGES):
            for language, text in blocks(page):
                if language == "sh" and "parspm plot" in text:
                    subprocess.run(["sh", "-e", "-c", text], cwd=folder, check=True)
        for page in PAGES:
            for target in pictures(page):
                save_smaller(folder / target.name, target)


if __name__ == "__main__":
    main()
