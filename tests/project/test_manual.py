"""The manual's examples run and print what it shows, its links lead somewhere, and its references are complete."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
from draw_manual import PAGES, blocks, file_name, pictures, write_files
from support import ROOT, document, execute, marked_slow

import parspm
from parspm.cli.arguments import parse_arguments
from parspm.engine.validate import checked_tasks

# Shown results must hold to this relative error. Numbers that are smaller than it, such as error bars, need only
# stay that small, since their digits depend on the processor.
PRECISION = 1e-3
LARGEST_PICTURE = 60_000


def check_fragment(text):
    """Part of a job must fit into the tests' own job."""
    fragment, job = tomllib.loads(text), document(sweep={}, solver={"t_end": 10, "dt": 0.1})
    checked_tasks(job | fragment | {"model": job["model"] | {"mortality": "c"} | fragment.get("model", {})}, None)


def words(line):
    """The words of a line of output, with its numbers as floats."""
    found = []
    for word in line.replace(":", " ").split():
        try:
            number = float(word)
        except ValueError:
            found.append(word)
        else:
            found.append(number if abs(number) > PRECISION else 0.0)
    return found


def lines_not_printed(shown, printed):
    """A page may leave out lines of the output, but may not alter one."""
    lines, altered = [words(line) for line in printed.splitlines()], []
    for line in filter(None, shown.splitlines()):
        if [word if isinstance(word, str) else pytest.approx(word, rel=PRECISION) for word in words(line)] not in lines:
            altered.append(line)
    return altered


def test_an_altered_line_of_output_is_noticed():
    printed = "status  done\nmass  1.84972 +- 4.3e-05\n"
    assert lines_not_printed("mass 1.8497 +- 5e-05\n", printed) == []
    for line in ("mass 1.86 +- 4.3e-05", "mass 1.84972 +- 0.01", "mass 1.84972", "status failed"):
        assert lines_not_printed(line, printed) == [line]


@pytest.mark.parametrize(
    "page", marked_slow(filter(blocks, PAGES), ROOT / "docs" / "models.md"), ids=lambda page: page.name
)
def test_examples(page, capsys):
    write_files(Path())
    names, printed, previous = {}, "", None
    for language, text in blocks(page):
        if language == "toml" and file_name(text):
            shorter = {"solver.t_end": 1} if "solver" in tomllib.loads(text) else {}
            assert parspm.run(file_name(text), overrides=shorter).counts()["failed"] == 0
        elif language == "toml":
            check_fragment(text)
        elif language == "sh":
            printed = execute(["sh", "-e", "-c", text], env={"COLUMNS": "80"}).stdout
        elif language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
        elif language == "text":
            if previous in ("sh", "python") and not file_name(text):
                assert lines_not_printed(text, printed) == [], printed
        else:
            assert language == "bash"
            for line in re.findall(r"(?:^| )parspm (.*)", text, re.MULTILINE):
                assert parse_arguments(shlex.split(line, comments=True)).command
        previous = language
    if page.name != "README.md":  # whose picture the page on equilibria draws
        assert all(Path(picture.name).exists() for picture in pictures(page))


def test_every_picture_is_shown_and_small():
    stored = set((ROOT / "docs").glob("*.png"))
    assert stored == {picture for page in PAGES for picture in pictures(page)}
    assert max(picture.stat().st_size for picture in stored) < LARGEST_PICTURE


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readmes_job_is_the_example_that_it_draws():
    (text,) = (text for language, text in blocks(PAGES[0]) if language == "toml")
    assert checked_tasks(tomllib.loads(text), None).digest == checked_tasks("example2-branches", None).digest


def words_in_code_spans(page):
    """Whole names and flags between backticks. Prose and fenced examples do not count as documenting a name."""
    text = re.sub(r"^```.*?^```$", "", (ROOT / "docs" / page).read_text(), flags=re.DOTALL | re.MULTILINE)
    return {word for span in re.findall(r"`([^`]+)`", text) for word in re.findall(r"[\w-]+", span)}


def test_every_flag_and_public_name_is_documented():
    flags = set(re.findall(r'"(--?[a-z][a-z-]*)"', (ROOT / "parspm/cli/arguments.py").read_text())) - {"--help"}
    assert {"-o", "--dry-run"} <= flags
    assert flags - words_in_code_spans("command-line.md") == set()
    assert {name for name in parspm.__all__ if name[0] != "_"} - words_in_code_spans("python.md") == set()
