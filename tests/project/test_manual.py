"""The manual's examples run, its links lead somewhere, and its references are complete."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
from support import ROOT, document, execute, marked_slow

import parspm
from parspm.cli.arguments import parse_arguments
from parspm.engine.validate import checked_tasks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def check_fragment(text):
    """Part of a job must fit into the tests' own job."""
    fragment, job = tomllib.loads(text), document(sweep={}, solver={"t_end": 10, "dt": 0.1})
    checked_tasks(job | fragment | {"model": job["model"] | {"mortality": "c"} | fragment.get("model", {})}, None)


@pytest.mark.parametrize(
    "page", marked_slow(filter(blocks, PAGES), ROOT / "docs" / "models.md"), ids=lambda page: page.name
)
def test_examples(page):
    names = {}
    for language, text in blocks(page):
        if named := re.match(r"# (\S+\.(toml|csv))\n", text):
            Path(named[1]).write_text(text)
            if language == "toml":
                shorter = {"solver.t_end": 1} if "solver" in tomllib.loads(text) else {}
                assert parspm.run(named[1], overrides=shorter).counts()["failed"] == 0
        elif language == "toml":
            check_fragment(text)
        elif language == "sh":
            execute(["sh", "-e", "-c", text])
        elif language == "python":
            exec(text, names)
        elif language != "text":
            assert language == "bash"
            for line in re.findall(r"(?:^| )parspm (.*)", text, re.MULTILINE):
                assert parse_arguments(shlex.split(line, comments=True)).command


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
