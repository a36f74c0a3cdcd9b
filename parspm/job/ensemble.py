"""Read `[ensemble]`: points that are listed, read from a file, or drawn from distributions."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import excerpt, suggestion
from parspm.inputs.data import FILE_KEYS, read_data
from parspm.inputs.section import Section
from parspm.job.axes import MOST_TASKS, SAMPLE, Axis, Column, parameter_named, read_values, varied_entries
from parspm.job.naming import digest_of_form

_SAMPLING_METHODS = ("random", "latin-hypercube", "sobol", "sensitivity")


@dataclass(frozen=True)
class Ensemble:
    """Holds the samples. If they are drawn, `recipe` is a hash of how; otherwise it is empty.

    Draws differ in their last bits between processors and versions of SciPy, so a job is recognised by the recipe, and
    the samples that were drawn first are kept.
    """

    axis: Axis
    method: str
    recipe: str = ""

    def continuing(self, earlier: Axis) -> Axis:
        """Return the axis with its first samples replaced by those that an earlier run drew from the same recipe."""
        kept, new = earlier.columns, self.axis.columns
        return Axis(SAMPLE, {name: np.append(kept[name][: len(self.axis)], new[name][len(earlier) :]) for name in new})


def read_ensemble(section: Section, parameters: Mapping[str, float], drawn: Axis | None = None) -> Ensemble:
    """Read the table and draw its samples, unless an earlier run has `drawn` them for this very table."""
    section.allow("method", "count", "seed", "parameters", *FILE_KEYS)
    implied = "table" if "file" in section else "random" if "count" in section else "together"
    method = section.choice("method", ("together", "table", *_SAMPLING_METHODS), implied)
    if method == "table":
        section.allow("method", "parameters", *FILE_KEYS)
        names = [parameter_named(section, "parameters", name, parameters) for name in section.items("parameters")]
        listed = [column.values for column in read_data(section, names)]
        return Ensemble(Axis(SAMPLE, dict(zip(names, listed, strict=True))), method)
    entries = list(varied_entries(section.section("parameters"), parameters))
    if not entries:
        raise section.error("parameters", "name at least one parameter to vary")
    columns: dict[str, Column]
    if method == "together":
        section.allow("method", "parameters")  # "together": the lists' k-th values make the k-th sample
        columns = {name: read_values(name, owner, key) for name, owner, key in entries}
        if len({len(values) for values in columns.values()}) > 1:
            lengths = ", ".join(f"{name} has {len(values)}" for name, values in columns.items())
            raise section.error("parameters", f"values that vary together must be equally many, but {lengths}")
        return Ensemble(Axis(SAMPLE, columns), method)
    if drawn is None:
        uniform = _unit_points(section.allow("method", "count", "seed", "parameters"), method, len(entries))
        columns = {name: _quantiles(owner.section(key), uniform[:, k]) for k, (name, owner, key) in enumerate(entries)}
        drawn = Axis(SAMPLE, columns)
    recipe = {
        "method": method,
        "seed": section.integer("seed", 0, least=0, most=2**63),
        "count": len(drawn) if method == "latin-hypercube" else None,
        "parameters": [[name, _distribution(owner.section(key))] for name, owner, key in entries],
    }
    return Ensemble(drawn, method, digest_of_form(recipe))


def _distribution(section: Section) -> dict[str, Any]:
    return {key: section.text(key) if key == "distribution" else section.number(key) for key in section}


def _unit_points(section: Section, method: str, dimensions: int) -> Floats:
    """Sample the unit cube. Except in a Latin hypercube, a larger count keeps the earlier points."""
    from scipy.stats import qmc

    count = section.integer("count", most=MOST_TASKS // (dimensions + 2 if method == "sensitivity" else 1))
    rng = np.random.default_rng(section.integer("seed", 0, least=0, most=2**63))
    if method == "random":
        return rng.random((count, dimensions))
    if method == "latin-hypercube":
        return qmc.LatinHypercube(dimensions, rng=rng).random(count)
    if method == "sobol":
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about counts that are not 2^k
            return qmc.Sobol(dimensions, bits=53, rng=rng).random(count)  # 53 bits fill a double's significand
    if count & (count - 1) or count < 2:
        raise section.error("count", f"sensitivity indices need a power of 2, such as {1 << count.bit_length()}")
    # The design of Saltelli et al. (2010). For each base point: A, B, then A with one parameter at a time taken from B.
    first, second = np.split(qmc.Sobol(2 * dimensions, bits=53, rng=rng).random(count)[:, None], 2, axis=2)
    mixed = np.where(np.eye(dimensions, dtype=bool), second, first)
    return np.concatenate([first, second, mixed], axis=1).reshape(-1, dimensions)


def _quantiles(section: Section, uniform: Floats) -> Floats:
    """Map uniform numbers to the section's distribution, by its inverse cumulative distribution function."""
    import scipy.stats

    kinds = scipy.stats.rv_continuous, scipy.stats.rv_discrete
    families: dict[str, Any] = {name: item for name, item in vars(scipy.stats).items() if isinstance(item, kinds)}
    name = section.text("distribution")
    if name not in families:
        raise section.error(
            "distribution", f"scipy.stats has no distribution {excerpt(name)}.{suggestion(name, families)}"
        )
    family = families[name]
    shapes = (family.shapes or "").replace(",", " ").split()
    if name in ("uniform", "loguniform") and ("low" in section or "high" in section):
        low, high = map(section.allow("distribution", "low", "high").number, ("low", "high"))
        arguments = {"loc": low, "scale": high - low} if name == "uniform" else {"a": low, "b": high}
    else:
        optional = ["loc", "scale"] if isinstance(family, kinds[0]) else ["loc"]
        section.allow("distribution", *shapes, *optional)
        arguments = {key: section.number(key) for key in (*shapes, *(key for key in optional if key in section))}
    with np.errstate(all="ignore"):
        values = np.asarray(family.ppf(uniform, **arguments), float)
    if not np.isfinite(values).all():
        raise section.error("", f"these are not valid arguments for scipy.stats.{name}")
    return values
