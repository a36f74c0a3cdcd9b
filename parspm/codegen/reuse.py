"""Let a routine's statements use the terms that earlier ones computed ("available expressions").

LLVM would remove the repeats too, but only after numba had spent its time on each of them.
`program` defines the statements, and the slots, which hold scalars.
"""

from collections.abc import Mapping

from parspm.codegen.program import Assign, Code, Loop, Require, Statement
from parspm.model.expression import Expr


def scalar_terms(statement: Statement) -> list[Expr]:
    """Return the expressions that are computed just before a statement."""
    match statement:
        case Loop():
            return []
        case Assign(values):
            return list(values.values())
        case Require():
            return [statement.fails]
        case Code(_, operands):
            return [operand for operand in operands if isinstance(operand, Expr) and operand.op != "symbol"]


class KnownTerms:
    """This tracks the terms whose variables are still valid, while a routine's statements are written in order."""

    def __init__(self) -> None:
        self._variables: dict[Expr, str] = {}
        self._depths: dict[Expr, int] = {}
        self._depth = 0

    def at_depth(self, depth: int) -> Mapping[Expr, str]:
        """Return the variables for the next statement. Those of a block end with it, since it may not have run."""
        self._depth = depth
        self._variables = {term: name for term, name in self._variables.items() if self._depths[term] <= depth}
        return self._variables

    def after(self, statement: Statement, variables: Mapping[Expr, str]) -> None:
        """Take the variables that a statement leaves, without those that read a slot which it may have set."""
        self._depths |= {term: self._depth for term in variables if term not in self._variables}
        changed = _slots_set_by(statement)
        if changed is None:
            self._variables = {}
        else:
            self._variables = {term: name for term, name in variables.items() if changed.isdisjoint(term.names)}


def _slots_set_by(statement: Statement) -> set[str] | None:
    """Return None if any slot may change: in a kernel that is given `work`, or between the turns of a loop."""
    match statement:
        case Loop():
            return {term.slot for term in statement.sums}
        case Assign(values):
            return set(values)
        case Require():
            return set()
        case Code(_, operands):
            if statement.starts_a_loop or statement.reaches_every_slot:
                return None
            return {operand.value for operand in operands if isinstance(operand, Expr) and operand.op == "symbol"}
