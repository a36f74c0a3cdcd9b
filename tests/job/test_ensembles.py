import numpy as np
import pytest
from kill_and_resume import datasets
from scipy import stats
from support import document

import parspm

ANGLE = {"distribution": "uniform", "low": -np.pi, "high": np.pi}
ISHIGAMI = {
    "parameters": {"p": 0, "q": 0, "r": 0},
    "model": {
        "domain": [0, 1],
        "initial": 0,
        "environment": {"f": {"rate": "sin(p) + 7*sin(q)^2 + 0.1*r^4*sin(p)", "initial": 0}},
    },
    "solver": {"dt": 0.5, "t_end": 1},
}


def test_sobol_indices_of_the_ishigami_function():
    ensemble = {"method": "sensitivity", "count": 2048, "parameters": dict.fromkeys("pqr", ANGLE)}
    table = parspm.run(ISHIGAMI | {"ensemble": ensemble}).sensitivity("f")
    first, second, joint = (1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    for kind, parts in (("first", [first, second, 0]), ("total", [first + joint, second, joint])):
        exact = np.divide(parts, first + second + joint)
        assert table[kind].to_numpy() == pytest.approx(exact, abs=0.02)
        assert ((table[f"{kind}_low"] <= exact) & (exact <= table[f"{kind}_high"])).all()
        assert (table[f"{kind}_high"] - table[f"{kind}_low"] < 0.25).all()


@pytest.mark.parametrize("method", ["random", "latin-hypercube", "sobol"])
def test_samples_are_seeded_and_follow_their_distributions(method):
    parameters = {"p": {"distribution": "lognorm", "s": 0.5, "scale": 2}, "q": {"distribution": "poisson", "mu": 3}}
    job = ISHIGAMI | {"ensemble": {"method": method, "count": 200, "seed": 5, "parameters": parameters}}
    table = parspm.run(job, "a.h5", workers=1).table()
    assert stats.kstest(table["p"], stats.lognorm(0.5, scale=2).cdf).pvalue > 0.01
    assert table["q"].mean() == pytest.approx(3, abs=0.4)
    parspm.run(job, "b.h5", workers=2)
    assert datasets("a.h5") == datasets("b.h5")
    assert not np.isin(parspm.run(job, overrides={"ensemble.seed": 6}).column("p"), table["p"]).any()


def test_a_larger_sample_reuses_the_smaller():
    job = ISHIGAMI | {"ensemble": {"method": "sensitivity", "count": 4, "parameters": {"p": ANGLE}}}
    before = parspm.run(job, "a.h5").ledger()
    after = parspm.run(job, "a.h5", overrides={"ensemble.count": 64})
    assert after.ledger()[:12].equals(before)
    assert after.sensitivity("f")["total"]["p"] == pytest.approx(1, abs=0.1)


def test_quantile_bands_of_a_known_spread():
    ensemble = {"method": "sobol", "count": 512, "parameters": {"p": {"distribution": "uniform", "low": 0, "high": 1}}}
    results = parspm.run(ISHIGAMI | {"ensemble": ensemble, "sweep": {"q": [0, 1]}})
    bands = results.bands("f", [0.1, 0.5], where={"q": 0})
    assert bands[[0.1, 0.5]].to_numpy() == pytest.approx(np.outer([0, 0.5, 1], np.sin([0.1, 0.5])), abs=2e-3)
    with pytest.raises(parspm.InputError, match="for each q"):
        results.bands("f")


def test_parameters_and_settings_vary_together():
    job = document(sweep={}, ensemble={"parameters": {"b": [2, 3], "c": [0.1, 0.2], "solver.dt": [0.1, 0.05]}})
    data = parspm.run(job).to_xarray()
    assert dict(data.sizes) == {"sample": 2}
    assert data["mass"].values[1] == parspm.run(
        document(sweep={"b": [3], "c": [0.2]}), overrides={"solver.dt": 0.05}
    ).column("mass")


def test_a_failed_task_is_no_value_in_a_column_of_whole_numbers():
    spread = {"c": {"distribution": "uniform", "low": 0, "high": 15}}
    ensemble = {"method": "sensitivity", "count": 8, "parameters": spread}
    results = parspm.run(document(sweep={}, stationary={}, ensemble=ensemble), workers=1)
    with pytest.raises(parspm.InputError, match=f"{results.counts()['failed']} task.* have no value"):
        results.sensitivity("peaks")
    with pytest.raises(parspm.InputError, match="every sample"):
        results.sensitivity(where={"sample": 1})
