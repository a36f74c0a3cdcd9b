"""Read a formula's text into an expression, through a whitelist over Python's syntax tree.

Nothing is executed. Names and numbers are swapped for placeholders before parsing, so `lambda` and
`ε` are ordinary names and no other part of Python can be reached.
"""

import ast
import functools
import math
import re
from collections.abc import Callable, Mapping

from parspm.errors import InputError, excerpt, suggestion
from parspm.inputs.text import canonical
from parspm.model.expression import Expr, External, apply, constant, external, folded, number
from parspm.model.operations import FUNCTIONS

# These limits keep Python's parser within its stack.
MOST_CHARACTERS, MOST_NESTING = 10_000, 100

_ALIASES = {"ln": "log"} | {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
FUNCTION_NAMES = frozenset([*FUNCTIONS, *_ALIASES, "where", "min", "max"])
WORDS = frozenset(["and", "or", "not"])

_TYPESET = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "∙": "*", "∗": "*", "÷": "/"}
    | {"∕": "/", "⁄": "/", "≤": "<=", "≥": ">=", "≠": "!=", "∞": "inf", "\u200b": "", "\ufeff": ""}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_FRACTION = re.compile("[¼-¾⅐-⅞]")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^<>(),])|(?P<other>\S))"
)
_HINTS = {"=": " Compare with '=='.", "&": " Write 'and'.", "|": " Write 'or', or abs(...).", "√": " Write sqrt(...)."}
_HINTS |= dict.fromkeys("[]{}", " Group with round brackets.")
_BINARY = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "power"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!="}
_MIRRORED = {ast.Gt: "<", ast.GtE: "<="}
# This is how `written_form` spells each operator. A suffix such as /1 is the number of operands.
_SIGNS: dict[type, str] = {ast.Gt: ">", ast.GtE: ">=", ast.USub: "-/1", ast.UAdd: "+/1", ast.Not: "not"}
_SIGNS.update([(ast.And, "and"), (ast.Or, "or"), *_BINARY.items(), *_COMPARISONS.items()])


def is_name(text: str) -> bool:
    return re.fullmatch(r"[^\W\d]\w*", canonical(text)) is not None and not _SUPERSCRIPT.search(text)


def names_in(text: str) -> list[str]:
    """List the names that a formula mentions."""
    return [token for kind, token in _tokens(text) if kind == "name"]


def parse(text: str, resolve: Callable[[str], Expr], tables: Mapping[str, External]) -> Expr:
    """Return the expression that `text` spells. `resolve` gives the meaning of a name, or raises."""
    tokens = _tokens(text)
    return number(_Reader(tokens, resolve, tables).read(_syntax_tree(text, tokens), 0))


def written_form(text: str) -> str:
    """Return the formula in prefix notation, without its spacing, needless brackets or spelling of numbers.

    Nothing is computed, so the text is the same on any machine, and task names can be made from it.
    """
    tokens = _tokens(text)
    words, waiting = [], list[ast.AST]([_syntax_tree(text, tokens)])
    while waiting:
        match node := waiting.pop():
            case ast.Name():
                kind, token = tokens[int(node.id[1:])]
                words.append(_ALIASES.get(token, token) if kind == "name" else repr(float(token)))
            case ast.BinOp():
                words.append(_SIGNS[type(node.op)])
                waiting += [node.right, node.left]
            case ast.UnaryOp():
                words.append(_SIGNS[type(node.op)])
                waiting.append(node.operand)
            case ast.BoolOp():
                words.append(f"{_SIGNS[type(node.op)]}/{len(node.values)}")
                waiting += reversed(node.values)
            case ast.Compare():
                words.append(",".join(_SIGNS[type(op)] for op in node.ops))
                waiting += reversed([node.left, *node.comparators])
            case ast.Call():
                words.append(f"call/{len(node.args)}")
                waiting += reversed([node.func, *node.args])
    return " ".join(words)


def _syntax_tree(text: str, tokens: list[tuple[str, str]]) -> ast.expr:
    """Parse with the placeholder v0, v1, … for each name or number, after its index among the tokens."""
    source = " ".join(token if kind == "sign" else f"v{i}" for i, (kind, token) in enumerate(tokens))
    try:
        return ast.parse(source.replace("^", "**"), mode="eval").body
    except SyntaxError:
        raise InputError(f"{excerpt(text)} is not a whole formula: an operand is missing") from None
    except (RecursionError, MemoryError):
        raise InputError("the formula chains too many operations. Split it with [model.define].") from None


def _tokens(text: str) -> list[tuple[str, str]]:
    """Split a formula into pairs of a kind (number, name or sign) and a text, with typeset signs made plain."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}")
    plain = _SUPERSCRIPT.sub(lambda found: f"^({canonical(found[0])})", text)
    plain = canonical(_FRACTION.sub(lambda found: f"({canonical(found[0])})", plain)).translate(_TYPESET)
    tokens: list[tuple[str, str]] = []
    depth = 0
    for found in _TOKEN.finditer(plain.rstrip()):
        kind = str(found.lastgroup)
        token = found[kind]
        if kind == "other":
            raise InputError(f"{token!r} has no meaning in a formula: {excerpt(text)}.{_HINTS.get(token, '')}")
        kind = "sign" if token in WORDS else kind
        if tokens:
            _refuse_implicit_product(tokens[-1], (kind, token))
        depth += (token == "(") - (token == ")")
        if depth > MOST_NESTING:
            raise InputError(f"the formula nests more than {MOST_NESTING} brackets deep")
        if depth < 0:
            break
        tokens.append((kind, token))
    if depth:
        raise InputError(f"the brackets do not match in {excerpt(text)}")
    if not tokens:
        raise InputError("the formula is empty")
    return tokens


def _refuse_implicit_product(left: tuple[str, str], right: tuple[str, str]) -> None:
    ends = left[0] != "sign" or left[1] == ")"
    begins = right[0] != "sign" or (right[1] == "(" and left[0] != "name")
    if ends and begins:
        fix = f"{left[1]}({right[1]})" if left[1] in FUNCTION_NAMES else f"{left[1]}*{right[1]}"
        raise InputError(f"an operator is missing between {left[1]!r} and {right[1]!r}. Write {fix} if that is meant.")


class _Reader:
    """The reader turns the permitted nodes of a syntax tree into an expression, and refuses all others."""

    def __init__(
        self, tokens: list[tuple[str, str]], resolve: Callable[[str], Expr], tables: Mapping[str, External]
    ) -> None:
        self.tokens, self.resolve, self.tables = tokens, resolve, tables

    def read(self, node: ast.expr, depth: int) -> Expr:
        if depth > 2 * MOST_NESTING:
            raise InputError("the formula nests too deep. Split it with [model.define].")
        read = functools.partial(self.read, depth=depth + 1)
        match node:
            case ast.Name():
                return self._leaf(*self.tokens[int(node.id[1:])])
            case ast.BinOp():
                # A long sum nests deeply in its left operands, so these are followed without recursion.
                spine = []
                while isinstance(node, ast.BinOp):
                    spine.append(node)
                    node = node.left
                result = read(node)
                for link in reversed(spine):
                    result = apply(_BINARY[type(link.op)], result, read(link.right))
                return result
            case ast.UnaryOp(op=ast.UAdd()):
                return read(node.operand)
            case ast.UnaryOp():
                return apply("not" if isinstance(node.op, ast.Not) else "negative", read(node.operand))
            case ast.BoolOp():
                return folded("and" if isinstance(node.op, ast.And) else "or", list(map(read, node.values)))
            case ast.Compare():
                sides = list(map(read, [node.left, *node.comparators]))
                return folded("and", list(map(_compared, node.ops, sides, sides[1:])))
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return self._call(self.tokens[int(function.id[1:])][1], node.args, read)
            case ast.Tuple(elts=[_, *_]):
                raise InputError(
                    "a comma only separates a function's arguments. Write decimals with a point and "
                    "thousands with no separator: 1.234 or 1234."
                )
        raise InputError("the formula has an operator or a bracket with nothing to work on")

    def _leaf(self, kind: str, token: str) -> Expr:
        if kind == "name":
            return self.resolve(token)
        if math.isinf(float(token)):
            raise InputError(f"the number {excerpt(token)} is too large")
        return constant(float(token))

    def _call(self, name: str, nodes: list[ast.expr], read: Callable[[ast.expr], Expr]) -> Expr:
        if name not in FUNCTION_NAMES and name not in self.tables:
            try:
                self.resolve(name)
            except InputError:
                hint = suggestion(name, [*FUNCTION_NAMES, *self.tables])
                raise InputError(f"unknown function {name!r}.{hint}") from None
            raise InputError(f"{name!r} is not a function. To multiply, write {name}*(...).{self._delay_hint(nodes)}")
        args = list(map(read, nodes))
        if name in ("min", "max"):
            if len(args) < 2:
                raise InputError(f"{name} takes two or more arguments, not {len(args)}")
            self._refuse_decimal_comma(name, nodes)
            return folded(name, args)
        wanted = 3 if name == "where" else 1
        if len(args) != wanted:
            raise InputError(f"{name} takes {'1 argument' if wanted == 1 else '3 arguments'}, not {len(args)}")
        return external(self.tables[name], *args) if name in self.tables else apply(_ALIASES.get(name, name), *args)

    def _delay_hint(self, nodes: list[ast.expr]) -> str:
        """Return advice on how to write a delay if the arguments look like (t - delay), and otherwise ""."""
        match nodes:
            case [ast.BinOp(left=ast.Name(id=first), op=ast.Sub(), right=right)] if (
                self.tokens[int(first[1:])][1] == "t"
            ):
                delay = self.tokens[int(right.id[1:])][1] if isinstance(right, ast.Name) else "DELAY"
                return (
                    " Write a delay as an age: put what is delayed at x = 0 into a species with growth = 1, and pass "
                    f'it on with transfers = [{{ when = "x >= {delay}", into = ..., at = ... }}].'
                )
        return ""

    def _refuse_decimal_comma(self, name: str, nodes: list[ast.expr]) -> None:
        """Refuse `min(x, 0,5)`, which would be read as three arguments but almost surely means 0.5."""
        for node in nodes[1:] if len(nodes) > 2 else []:
            first = min(int(n.id[1:]) for n in ast.walk(node) if isinstance(n, ast.Name))
            whole, comma, fraction = (token for _, token in self.tokens[first - 2 : first + 1])
            if whole.isdigit() and comma == "," and fraction.isdigit():
                raise InputError(
                    f"'{whole},{fraction}' in {name}(...) is ambiguous. Write {whole}.{fraction} for a "
                    f"decimal, or {whole}.0, {fraction}.0 for two arguments."
                )


def _compared(op: ast.cmpop, left: Expr, right: Expr) -> Expr:
    if type(op) in _MIRRORED:
        return apply(_MIRRORED[type(op)], right, left)
    return apply(_COMPARISONS[type(op)], left, right)
