"""Eigenvalues of long delays, every Hopf point along a branch, and the check on the number of unstable ones."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.special import lambertw

import parspm
from parspm.discretisations.renewal.equations import Renewal
from parspm.equilibria.stability import Stability


def job(name):
    return tomllib.loads((Path(__file__).parent / "jobs" / f"{name}.toml").read_text())


def diagram(document):
    found = parspm.run(document, backend="serial")
    assert not found.column("message")[0]
    return found


def blowfly_roots(harvest, fertility=8.716, delay=14.772):
    """Solve λ + μ = μ (1 − ln(P/μ)) exp(−λτ) by Lambert's function, with one of each pair."""
    death = 0.204 + harvest
    argument = death * (1 - math.log(fertility / death)) * delay * math.exp(death * delay)
    return lambertw(argument, np.arange(300)) / delay - death


def check_blowflies(table, **parameters):
    for row in table.query("mass > 0").to_dict("records"):
        roots = blowfly_roots(row.get("H", parameters.get("harvest")), parameters["fertility"], parameters["delay"])
        assert row["leading"] == pytest.approx(roots.real.max(), abs=1e-8)
        assert row["unstable"] == 2 * (roots.real > 0).sum()


def test_many_roots_near_one_line():
    found = diagram(job("stability-uncounted"))
    check_blowflies(found.equilibria(), fertility=8.716, delay=14.772)
    table = found.equilibria().query("mass > 0")
    assert (table["stable"] == (table["H"] > 0.958187)).all() and found.equilibria()["stable"].notna().all()
    assert found.bifurcations()["H"].tolist()[-2:] == pytest.approx([0.9582, 8.512], abs=2e-5)


@pytest.mark.parametrize(("harvest", "fertility"), [(10, 10.3), (10, 27), (10, 75), (10, 76), (10, 200), (2, 1e4)])
def test_a_delay_of_hundreds_of_adult_lives(harvest, fertility):
    document = job("stability-uncounted") | {"equilibria": {}, "parameters": {"H": harvest, "P": fertility}}
    larva, adult = document["model"]["species"].values()
    larva["domain"], larva["transfers"][0]["when"], adult["births"][0]["rate"] = [0, 60], "x >= 60", "P*exp(-N/410)"
    table = parspm.run(document, backend="serial").equilibria()
    assert len(table) == 2
    check_blowflies(table, harvest=harvest, fertility=fertility, delay=60)


def test_every_pair_that_crosses():
    document = job("search-third-hopf")
    document["equilibria"]["follow"]["stop"] = 60
    points = diagram(document).bifurcations()
    frequencies = math.pi / 2 + 2 * math.pi * np.arange(10)
    assert points["frequency"].tolist() == pytest.approx(frequencies, rel=1e-7)
    assert points["r"].tolist() == pytest.approx(frequencies / np.sinc(0.005 * frequencies / math.pi), rel=1e-7)


def oscillators(*growths):
    """A model that has only linear oscillators about 1, with the frequencies 1, 1.1 and so on."""
    variables = {}
    for k, growth in enumerate(growths):
        variables[f"U{k}"] = {"rate": f"({growth})*(U{k} - N) - {1 + k / 10}*(V{k} - N)", "initial": 1}
        variables[f"V{k}"] = {"rate": f"({growth})*(V{k} - N) + {1 + k / 10}*(U{k} - N)", "initial": 1}
    model = {"domain": [0, math.inf], "growth": 1, "mortality": 1, "initial": 0, "integrals": {"N": "1"}}
    model |= {"immigration": [{"rate": 1, "at": 0}], "environment": variables}
    follow = {"parameter": "p", "start": 0, "stop": 1}
    return {"parameters": {"p": 0}, "model": model, "equilibria": {"follow": follow}}


@pytest.mark.parametrize(
    ("growths", "places"),
    [
        (["0.3*(0.501 - p)", "0.3*(p - 0.502)"], [0.501, 0.502]),
        (["0.3*(0.502 - p)", "0.3*(p - 0.501)"], [0.501, 0.502]),
        (["0.3*(p - 0.501)", "0.3*(p - 0.502)"], [0.501, 0.502]),
        (["(0.501 - p)*(p - 0.502)"], [0.501, 0.502]),
        (["(p - 0.501)*(p - 0.502)*exp(-p)"], [0.501, 0.502]),
    ],
)
def test_two_crossings_within_one_step(growths, places):
    assert diagram(oscillators(*growths)).bifurcations()["p"].tolist() == pytest.approx(places, abs=1e-9)


def test_a_count_that_changes_without_a_special_point_is_said(monkeypatch):
    monkeypatch.setattr(Stability, "points_between", lambda *nodes: [])
    message = parspm.run(job("search-third-hopf"), backend="serial").column("message")[0]
    assert "unstable eigenvalues goes from 4 at r = 1" in message and "(none)" in message


def test_an_invasion_that_changes_no_count_is_said(monkeypatch):
    monkeypatch.setattr(Renewal, "_of_invaders", Renewal._of_residents)
    follow = {"parameter": "b2", "start": 2, "stop": 2.5}
    found = parspm.run(job("stability-superinfection") | {"equilibria": {"follow": follow}}, backend="serial")
    assert "does not fit the special points between them (invasion)" in found.column("message")[0]


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.01])
def test_similar_species_have_a_cluster_of_eigenvalues(spread):
    """No rate depends on age, so the numbers obey the equations of Lotka and Volterra."""
    ages, ranks = {"domain": [0, math.inf], "growth": 1, "initial": {"density": "1", "support": [0, 1]}}, np.arange(7)
    species = {
        f"s{k}": ages
        | {"mortality": f"1 + 0.1*N + n{k}", "integrals": {f"n{k}": "1"}, "births": [{"rate": f"2 + {k}*d", "at": 0}]}
        for k in ranks
    }
    model = {"integrals": {"N": "1"}, "species": species}
    row = parspm.run({"parameters": {"d": spread}, "model": model, "equilibria": {}}, backend="serial").table().iloc[0]
    competition = np.eye(7) + 0.1
    numbers = np.linalg.solve(competition, 1 + spread * ranks)
    assert row["leading"] == pytest.approx(np.linalg.eigvals(-numbers[:, None] * competition).real.max(), abs=1e-8)
