"""What the terminal and a notebook show of a result."""

import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
from support import document

import parspm
from parspm.analysis.summary import _without_rounding, excerpt_of
from parspm.cli import main

#: Births cannot make up for deaths at the upper end.
SCAN = ("sweep={c={start=0.05, stop=1.05, count=41}}", "stationary={}", "solver.t_end=300")


@pytest.mark.parametrize("width", [40, 80, 200])
def test_a_sweep_prints_its_changes_and_a_short_table_that_fits(job, width, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    assert main(["run", str(job), "--workers", "1", "--set", *SCAN]) == 0
    lines, table = capsys.readouterr().out.splitlines(), parspm.load("job.h5").table()
    assert max(map(len, lines)) < width
    assert lines[0].split()[:3] == ["row", "c", "state"]
    shown = {int(line.split()[0]): line.split()[2] for line in lines[1:17]}
    assert shown == table["state"][list(shown)].to_dict()
    last, first = table.index[table["state"] == "stationary"][-1], table.index[table["state"] == "extinct"][0]
    assert {0, 40, last, first} <= shown.keys()
    text = " ".join(" ".join(lines).split())
    assert f"and {table['c'][first]:g}: " in text
    assert f"between c = {table['c'][last]:g} and" in text
    assert text.endswith("-> extinct")
    assert "not shown: 25 rows" in text
    assert f"{(table['state'] == 'extinct').sum()} extinct" in text
    assert main(["show", "job.h5", "--all"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 42


def test_rounding_is_not_shown_as_a_result(capsys):
    Path("still.toml").write_text(
        "solver = {t_end = 1, dt = 1}\nsweep.k = [0, 1e-9, 1.0000001e-9]\nparameters.k = 0\n"
        '[model]\ndomain = [-1, 1]\ninitial = {positions = [-0.3, 0.1, "0.2 + k"], masses = [1, 1, 1]}\n'
    )
    assert main(["run", "still.toml", "--workers", "1"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert 0 < abs(parspm.load("still.h5").column("mean")[0]) < 1e-16
    assert rows[:4] == [["k", "mean"], ["0", "0"], ["1e-09", "3.33333e-10"], ["1.0000001e-09", "3.33333e-10"]]


def test_a_growth_rate_that_changes_nothing_over_the_run_is_shown_as_0():
    columns = {"t": np.array([10.0, 10.0, 1e4, 1001.0]), "growth_rate": np.array([-9e-10, 2e-9, 9e-10, 2e-9])}
    assert _without_rounding(columns, [], 0)["growth_rate"].tolist() == [0, 2e-9, 9e-10, 2e-9]
    columns["solver.t_start"] = np.array([10.0, 0.0, 0.0, 1000.0])
    assert _without_rounding(columns, [], 0)["growth_rate"].tolist() == [-9e-10, 2e-9, 9e-10, 0]


def test_the_growth_rate_leads_only_where_it_is_a_linear_models_answer():
    def leading(job):
        return list(excerpt_of(parspm.run(job, workers=1), 5).cells)[:2]

    stationary = document(sweep={}, equilibria={})
    del stationary["solver"]
    assert leading("example3-profile") == ["status", "growth_rate"]
    assert "growth_rate" not in [*leading(stationary), *leading(document(sweep={}))]


def test_one_task_lists_every_result_with_its_error(job, capsys):
    assert main(["run", str(job), "--set", "sweep=", "solver.tolerance=1e-2"]) == 0
    row, text = parspm.load("job.h5").table().iloc[0], " ".join(capsys.readouterr().out.split())
    for name in ("mass", "mean", "variance", "total"):
        assert f"{name} {row[name]:.6g} +- {row[f'{name}_error']:.2g}" in text


def test_special_points_are_listed(capsys):
    assert main(["run", "example2-branches"]) == 0
    assert capsys.readouterr().out.splitlines()[-3:] == ["changes:", "  at A = 1: branching", "  at A = 2: invasion"]


def test_failures_with_one_message_share_a_line(job, capsys):
    assert main(["run", str(job), "--workers", "1", "--set", "limits.memory=1e-3", "solver.particles=9999"]) == 1
    *_, failure, tally = capsys.readouterr().err.splitlines()
    assert failure.startswith("task 0 (b = 2) and 2 more: ")
    assert tally == "tasks: 3 failed"


def test_a_notebook_shows_the_table_and_keeps_text_as_text(job):
    sweep = {"c": [*(0.01 * k for k in range(1, 30)), 99]}
    results = parspm.run(job.rename("<img src=x>&.toml"), workers=1, overrides={"sweep": sweep})
    page = ET.fromstring(results._repr_html_())
    assert page.find(".//img") is None
    assert page.findtext(".//b") == "<img src=x>&"
    head, *rows = ([cell.text for cell in row] for row in page.iter("tr"))
    assert head[:4] == ["row", "c", "status", "mass"]
    assert len(rows) == 12
    assert rows[-1][:3] == ["29", "99", "failed"]
    assert float(rows[0][3]) == pytest.approx(results.column("mass")[0], rel=1e-5)
    assert page.findtext(".//li") == f"task 29 (c = 99): {results.column('message')[29]}"
    assert "1 done" in parspm.run(document(sweep={}), workers=1)._repr_html_()


def test_a_named_flow_goes_before_the_moments_and_the_error_of_a_constant_mass_last():
    start = {"domain": [0, 9], "growth": 1, "initial": {"positions": [0], "masses": [1]}}
    species = {"well": start | {"transfers": [{"rate": "k", "into": "ill", "at": 0, "name": "cases"}]}, "ill": start}
    job = {"parameters": {"k": 1}, "model": {"species": species}, "solver": {"t_end": 2}}
    part = excerpt_of(parspm.run(job | {"sweep": {"k": [1, 2], "solver.tolerance": [1e-3, 1e-8]}}, workers=1), 5)
    assert part.shared["mass"] == "2"
    assert list(part.cells)[2:6] == ["mass_well", "mass_ill", "cases", "mean"]
    assert list(part.cells).index("mass_error") > list(part.cells).index("cases_error")
