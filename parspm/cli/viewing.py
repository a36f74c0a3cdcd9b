"""Implement the commands `show`, `plot` and `examples`."""

import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from parspm.cli.running import overrides
from parspm.errors import InputError, suggestion
from parspm.job.examples import example_paths

#: The flags that each table takes.
TABLES = {
    "tasks": (),
    **dict.fromkeys(("particles", "density", "peaks"), ("row", "where", "species", "state")),
    "series": ("row", "where"),
    "transitions": ("where", "column"),
    **dict.fromkeys(("bands", "sensitivity"), ("where", "column", "species", "state")),
}
# These have a column for every result.
_WIDE_TABLES = ("equilibria", "bifurcations", "strategies")


def show(arguments: Namespace) -> int:
    """Print the results of a finished, running or stopped job."""
    from parspm.analysis.results import load
    from parspm.analysis.summary import remarks
    from parspm.report import tables, terminal

    results = load(arguments.file)
    names = [*TABLES, *(table.name for table in results.catalogue.layout.tables)]
    if arguments.table not in names:
        raise InputError(f"there is no table {arguments.table!r}.{suggestion(arguments.table, names)}")
    for flag in ("row", "species", "column", "where", "state"):
        if getattr(arguments, flag) not in (None, []) and flag not in TABLES.get(arguments.table, ()):
            raise InputError(f"--{flag} does not apply to the table of {arguments.table}. Choose another with --table.")
    if arguments.table != "tasks":
        columns = _other_table(results, arguments)
        as_text = terminal.fitted if arguments.table in _WIDE_TABLES and not arguments.all else tables.aligned
        tables.write_csv(sys.stdout, [columns]) if arguments.csv else print(as_text(columns))
    elif arguments.csv:
        tables.write_csv(sys.stdout, tables.table_blocks(results))
    else:
        if arguments.all:
            print(tables.aligned(results.columns([name for name in results.names if name != "message"])), flush=True)
        else:
            print(terminal.overview(results, terminal.ON_REQUEST), flush=True)
        print(*remarks(results), sep="\n", file=sys.stderr)
    return 0


def _other_table(results: Any, arguments: Namespace) -> dict[str, Any]:
    """Return the columns of the table that `--table` names, which is any but that of the tasks."""
    from parspm.measures import JointMeasure
    from parspm.report.states import named_states
    from parspm.report.tables import frame_columns, measure_columns, result_name

    table, where = arguments.table, overrides(arguments.where)
    layout = results.catalogue.layout
    states = named_states(layout, arguments.state, arguments.species)
    if table not in TABLES:
        return frame_columns(results.rows_of(table))
    if table == "transitions":
        return frame_columns(results.transitions(arguments.column, where))
    if table in ("bands", "sensitivity"):
        name = result_name(results, arguments.column, arguments.species, states)
        return frame_columns(getattr(results, table)(name, where=where))
    row = results.one_row(arguments.row, where)
    if table == "series":
        return frame_columns(results.series(row))
    measure = (results.peaks if table == "peaks" else results.measure)(row, arguments.species)
    if len(states) > 1:
        raise InputError("--state chooses one state for a table. Leave it out for all.")
    if states and not all(states[0] in layout.axes_of(name) for name in layout.species) and not arguments.species:
        raise InputError(f"not every species has the state {states[0]}. Choose one that does with --species.")
    if states and isinstance(measure, JointMeasure):
        measure = measure.marginal(states[0])
    return measure_columns(measure, as_density=table == "density")


def plot(arguments: Namespace) -> int:
    """Draw the figure that suits a result."""
    from parspm.report import plotting

    picture = Path(arguments.output or os.path.splitext(arguments.file)[0] + ".png")  # noqa: PTH122
    choices = {key: getattr(arguments, key) for key in ("row", "species", "state", "column", "xscale", "yscale")}
    plotting.plot(arguments.file, arguments.kind, output=picture, where=overrides(arguments.where), **choices)
    print(picture)
    return 0


def examples(arguments: Namespace) -> int:
    """List the example jobs, or print one."""
    paths = example_paths()
    if arguments.name is None:
        for name, path in paths.items():
            print(f"{name:<25}{path.read_text('utf-8').splitlines()[0].lstrip('# ')}")
    elif arguments.name in paths:
        print(paths[arguments.name].read_text("utf-8"), end="")
    else:
        raise InputError(f"there is no example {arguments.name!r}.{suggestion(arguments.name, paths)}")
    return 0
