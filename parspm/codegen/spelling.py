"""Spell expressions as lines of Python, each computed once and as far out of the loops as it can be."""

import builtins
import collections
import keyword
import math
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence

from parspm.model.expression import Expr, walk
from parspm.model.operations import OPERATIONS

_LONGEST_INLINE = 60  # in characters; a longer term gets a variable of its own


class Names:
    """This makes unique ASCII variable names. No other text of the user's reaches generated code.

    `avoiding` has the endings of the module's globals. A hint with one is respelt, `_slot` as `Slot`,
    so that no local name hides a global.
    """

    def __init__(self, reserved: Iterable[str], avoiding: Sequence[str] = ()) -> None:
        self._taken, self._avoiding = {*reserved, *keyword.kwlist, *dir(builtins)}, avoiding

    def new(self, hint: str, ending: str = "") -> str:
        """Return an unused name that is like `hint`, followed by `ending`."""
        words = re.findall(r"[A-Za-z0-9]+", hint)
        stem = re.sub(r"^[0-9_]+", "", "_".join(words)) or "value"
        for part in self._avoiding:
            stem = stem.replace(part, part.title().lstrip("_"))
        stem += ending
        name, number = stem, 1
        while name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name


class Spelling:
    """`lines[depth]` computes the terms that belong inside `depth` nested loops.

    `load` gives a symbol's depth and the code that reads it; `call` spells an external function. The terms in `known`
    are not computed again, since earlier lines left them in these variables. The outermost of those in `needed_later`
    get variables of their own. `variables` has all of either kind.
    """

    def __init__(
        self,
        roots: Sequence[Expr],
        names: Names,
        load: Callable[[str], tuple[int, str]],
        call: Callable[[Expr], str],
        depth: int = 0,
        known: Mapping[Expr, str] | None = None,
        needed_later: Container[Expr] = (),
    ) -> None:
        self.lines: list[list[str]] = [[] for _ in range(depth + 1)]
        self.variables = dict(known or {})
        self._text = dict(self.variables)
        nodes = _unknown_terms(roots, self.variables)
        depths = dict.fromkeys(self.variables, 0)
        for node in nodes:
            depths[node] = (
                load(node.value)[0] if node.op == "symbol" else max((depths[a] for a in node.args), default=0)
            )
        stored = _stored_terms(nodes, roots, depths, depth, needed_later)
        hints = {node.args[0]: node.value for node in nodes if node.op == "named"}
        for node in nodes:
            text = self._written(node, load, call)
            if node.op in ("constant", "named") or (node not in stored and len(text) <= _LONGEST_INLINE):
                self._text[node] = text
                continue
            hint = node.value if node.op == "symbol" else hints.get(node, "holds" if node.is_test else "term")
            self._text[node] = self.variables[node] = names.new(hint)
            self.lines[depths[node]].append(f"{self._text[node]} = {_unwrapped(text)}")

    def _written(self, node: Expr, load: Callable[[str], tuple[int, str]], call: Callable[[Expr], str]) -> str:
        """Return the code for a term whose arguments are written already."""
        if node.op == "constant":
            return _literal(node.value)
        if node.op == "named":  # its argument has a variable of this name
            return self._text[node.args[0]]
        if node.op == "symbol":
            return load(node.value)[1]
        template = call(node) if node.op == "external" else OPERATIONS[node.op].code
        if template.startswith("("):  # an operator, whose operands keep their brackets
            return template.format(*(self._text[arg] for arg in node.args))
        return template.format(*(self[arg] for arg in node.args))

    def __getitem__(self, expr: Expr) -> str:
        return _unwrapped(self._text[expr])


def _unknown_terms(roots: Sequence[Expr], known: Container[Expr]) -> list[Expr]:
    """Return the terms that must be computed to get the roots, each after its arguments."""
    nodes, needed = walk(*roots), set(roots)
    for node in reversed(nodes):
        if node in needed and node not in known:
            needed.update(node.args)
    return [node for node in nodes if node in needed and node not in known]


def _stored_terms(
    nodes: Sequence[Expr], roots: Sequence[Expr], depths: Mapping[Expr, int], depth: int, needed_later: Container[Expr]
) -> set[Expr]:
    """Return the terms that need variables. The roots are used at `depth`."""
    uses = collections.Counter([*roots, *(arg for node in nodes for arg in node.args)])
    stored = {node for node in nodes if node.op == "symbol" or uses[node] > 1}
    stored.update(root for root in roots if depths[root] < depth or root in needed_later)
    for node in nodes:
        for arg in node.args:
            is_outside_the_loop = depths[arg] < depths[node]
            is_largest_needed_part = arg in needed_later and node not in needed_later
            if node.op == "named" or is_outside_the_loop or is_largest_needed_part:
                stored.add(arg)
    return stored


def _unwrapped(text: str) -> str:
    return text[1:-1] if text.startswith("(") else text


def _literal(value: float) -> str:
    text = repr(abs(value)) if math.isfinite(value) else f"math.{abs(value)}"
    return f"(-{text})" if math.copysign(1, value) < 0 else text
