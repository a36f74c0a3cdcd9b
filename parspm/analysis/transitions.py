"""Find where, along a swept parameter, tasks end differently."""

import numpy as np

from parspm.analysis.task_table import TaskTable, Where
from parspm.errors import InputError, suggestion
from parspm.job.axes import Column
from parspm.job.neighbours import differing_neighbours
from parspm.store.catalogue import Catalogue


def scanned_parameter(catalogue: Catalogue, parameter: str | None) -> str:
    """Return the given parameter, or else that of `stationary.refine`, or else the first that is no solver setting."""
    swept = [axis.name for axis in catalogue.axes if axis.name in catalogue.inputs]
    if not swept:
        raise InputError("transitions need a parameter in [sweep]")
    refined = catalogue.parsed("job")["stationary"].get("refine", {}).get("parameter")
    parameter = parameter or refined or min(swept, key=lambda name: name.startswith("solver."))
    if parameter not in swept:
        raise InputError(f"{parameter!r} is not a swept parameter.{suggestion(parameter, swept)}")
    return parameter


def transitions_of(results: TaskTable, parameter: str | None, where: Where) -> dict[str, Column]:
    """Return one entry for each pair of neighbours that `where` leaves, and that differ in their state or peaks."""
    axes, parameter = results.catalogue.axes, scanned_parameter(results.catalogue, parameter)
    if parameter in (where or {}):
        raise InputError(f"the transitions are along {parameter}, so it cannot be fixed")
    columns = results.columns([*(name for axis in axes for name in axis.columns), "state", "peaks"])
    left, right = differing_neighbours(axes, parameter, columns["state"], columns["peaks"])
    chosen = np.isin(left, results.select(where))
    left, right = left[chosen], right[chosen]
    found = {name: values[left] for name, values in columns.items() if name not in (parameter, "state", "peaks")}
    for name in (parameter, "state", "peaks"):
        found |= {f"{name}_below": columns[name][left], f"{name}_above": columns[name][right]}
    return found
