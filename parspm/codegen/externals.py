"""Write the calls from generated code to a model's tables and Python rates."""

import numpy as np

from parspm.arrays import Floats
from parspm.codegen.loading import python_rate_name
from parspm.codegen.lookup import packed
from parspm.model.expression import Expr
from parspm.model.python_rate import PythonRate
from parspm.model.tabulated import Tabulated


class Externals:
    """This lists the tables and Python rates that generated code calls, in the order in which it first does.

    `tables_at` is the code for the address of `packed_tables`. `note_at` is the code for the address where a Python
    rate that raises leaves its number, counted from 1, and its arguments.
    """

    def __init__(self, tables_at: str, note_at: str) -> None:
        self._tables_at, self._note_at = tables_at, note_at
        self._tables: list[Floats] = []
        self._table_starts: dict[str, int] = {}
        self.python_rates: list[PythonRate] = []

    def packed_tables(self) -> Floats:
        return np.concatenate([[], *self._tables])

    def call(self, node: Expr) -> str:
        """Return the code that calls an external function, with a {} for each argument."""
        function = node.value
        if isinstance(function, Tabulated):
            if function.digest not in self._table_starts:
                self._table_starts[function.digest] = sum(map(len, self._tables))
                self._tables.append(packed(function))
            return f"lookup(offset(reals({self._tables_at}), {self._table_starts[function.digest]}), {{}})"
        if function not in self.python_rates:
            self.python_rates.append(function)
        number, arguments = self.python_rates.index(function), "float({}), " * len(node.args)
        return f"{python_rate_name(number)}({self._note_at}, {number + 1.0}, ({arguments}))"
