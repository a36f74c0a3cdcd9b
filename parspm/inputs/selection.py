"""Select the rows of a table that `rows = { COLUMN = value }` asks for."""

from collections.abc import Sequence
from dataclasses import dataclass

from parspm.errors import InputError, excerpt
from parspm.inputs.cells import Cell, decimal_mark, number

_MOST_LISTED = 8  # values in a message, which should fit a line or two


@dataclass(frozen=True)
class RowFilter:
    """Accepts the rows whose column has one of `values`. `is_listed` says that the job gave them as a list."""

    heading: str
    values: Sequence[str | float | bool]
    is_listed: bool = False

    def accepts(self, cell: Cell, delimiter: str, decimal: str | None) -> bool:
        return any(_equals(cell, value, delimiter, decimal) for value in self.values)

    def check_case(self, refused: dict[str, int]) -> None:
        """Raise if a refused text differs from a lone value only in case. `refused` maps texts to line numbers."""
        value = self.values[0]
        for text, line in refused.items():
            if not self.is_listed and isinstance(value, str) and text.casefold() == value.casefold():
                raise InputError(
                    f"line {line}, column {self.heading!r}: {excerpt(text)} differs from {excerpt(value)} only in "
                    f'case. List the spellings to use, as in {self.heading} = ["{value}", "{text}"].'
                )

    def no_match_message(self, refused: dict[str, int]) -> str:
        wanted = " or ".join(f"{value:.15g}" if isinstance(value, float) else excerpt(value) for value in self.values)
        found = [excerpt(text, 20) for text in refused]
        if len(found) > _MOST_LISTED:
            found[_MOST_LISTED - 1 : -1] = ["..."]
        return f"no row has {self.heading} = {wanted}. The column has {', '.join(found)}."


def _equals(cell: Cell, value: str | float | bool, delimiter: str, decimal: str | None) -> bool:
    text = cell[1]
    if isinstance(value, bool):
        return text.casefold() in (("true", "t") if value else ("false", "f"))
    if isinstance(value, str):
        return text == value
    if all(number(text, mark) != value for mark in ".,"):
        return False
    return number(text, decimal or decimal_mark([cell], delimiter)) == value
