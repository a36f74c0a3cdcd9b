"""Change every formula in a model's records at once."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from parspm.model.expression import Expr, substitute

Record = TypeVar("Record")


def substituted(record: Record, replacements: Mapping[str, Expr]) -> Record:
    """Replace symbols in the formulas anywhere inside nested dataclasses and tuples."""
    found: Any = record
    if isinstance(record, Expr):
        found = substitute(record, replacements)
    elif isinstance(record, tuple):
        found = tuple(substituted(item, replacements) for item in record)
    elif dataclasses.is_dataclass(record) and not isinstance(record, type):
        names = [field.name for field in dataclasses.fields(record)]
        found = dataclasses.replace(
            record, **{name: substituted(getattr(record, name), replacements) for name in names}
        )
    result: Record = found
    return result
