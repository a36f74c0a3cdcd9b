"""Spell expressions as lines of Python, each computed once and as far out of the loops as it can be."""

import collections
import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Mapping, Sequence

from parspm.model.expression import Expr, walk
from parspm.model.operations import OPERATIONS

_LONGEST_INLINE = 60


class Names:
    """Unique ASCII variable names. No other text of the user's reaches generated code.

    No name holds any of the parts in `avoiding`, which other names of the module end in.
    """

    def __init__(self, reserved: Iterable[str], avoiding: Sequence[str] = ()) -> None:
        self._taken, self._avoiding = {*reserved, *keyword.kwlist}, avoiding

    def new(self, hint: str) -> str:
        words = re.findall(r"[A-Za-z0-9]+", "".join(map(_in_ascii, hint)))
        stem = re.sub(r"^[0-9_]+", "", "_".join(words)) or "value"
        for part in self._avoiding:
            stem = stem.replace(part, part.title().lstrip("_"))
        name, number = stem, 1
        while name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name


def _in_ascii(letter: str) -> str:
    """ε as epsilon, and é as e."""
    if letter.isascii():
        return letter
    found = re.search(r"(SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if not found:
        return " "
    return found[2].lower() if found[1] == "SMALL" else found[2].title()


class Spelling:
    """`lines[depth]` computes the terms that belong inside `depth` nested loops.

    `load` gives a symbol's depth and the code that reads it; `call` spells an external function. The terms in `known`
    are not computed again, since earlier lines left them in these variables. Those in `needed_later` get variables of
    their own. `variables` has all of either kind.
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
        level = dict.fromkeys(self.variables, 0)
        uses = collections.Counter(roots)
        deepest_use = dict.fromkeys(roots, depth)
        kept = {root for root in roots if root in needed_later}
        hints = {node.args[0]: node.value for node in nodes if node.op == "named"}
        for node in nodes:
            level[node] = (
                load(node.value)[0] if node.op == "symbol" else max(map(level.__getitem__, node.args), default=0)
            )
            for arg in node.args:
                uses[arg] += 1
                deepest_use[arg] = max(deepest_use.get(arg, 0), level[node])
                if arg in needed_later and node not in needed_later:
                    kept.add(arg)
        for node in nodes:
            if node.op == "constant":
                self._text[node] = _literal(node.value)
                continue
            if node.op == "named":  # its argument has a variable of this name
                self._text[node] = self._text[node.args[0]]
                continue
            if node.op == "symbol":
                text, hint = load(node.value)[1], node.value
            else:
                template = call(node) if node.op == "external" else OPERATIONS[node.op].code
                bare = not template.startswith("(")
                text = template.format(*(self[arg] if bare else self._text[arg] for arg in node.args))
                hint = hints.get(node, "holds" if node.is_test else "term")
                is_used_once = uses[node] == 1 and deepest_use[node] == level[node] and node not in kept
                if is_used_once and node not in hints and len(text) <= _LONGEST_INLINE:
                    self._text[node] = text
                    continue
            self._text[node] = self.variables[node] = names.new(hint)
            self.lines[level[node]].append(f"{self._text[node]} = {_unwrapped(text)}")

    def __getitem__(self, expr: Expr) -> str:
        return _unwrapped(self._text[expr])


def _unknown_terms(roots: Sequence[Expr], known: Container[Expr]) -> list[Expr]:
    """Return the terms that must be computed to get the roots, each after its arguments."""
    nodes, needed = walk(*roots), set(roots)
    for node in reversed(nodes):
        if node in needed and node not in known:
            needed.update(node.args)
    return [node for node in nodes if node in needed and node not in known]


def _unwrapped(text: str) -> str:
    return text[1:-1] if text.startswith("(") else text


def _literal(value: float) -> str:
    text = repr(abs(value)) if math.isfinite(value) else f"math.{abs(value)}"
    return f"(-{text})" if math.copysign(1, value) < 0 else text
