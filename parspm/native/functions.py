"""What compiled code can call."""

import ast
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from parspm.native.dependencies import source_digest, source_text
from parspm.native.kinds import NAMED, Kind, Unsupported, Value, converted


@dataclass(eq=False)
class Intrinsic:
    """`build(builder, *arguments)` writes LLVM instructions. An argument whose type is None may have any."""

    build: Callable[..., Value]
    takes: tuple[Kind, ...]

    def write(self, builder: Any, *arguments: Value) -> Value:
        pairs = zip(arguments, self.takes, strict=True)
        return self.build(builder, *(v if kind is None else converted(builder, v, kind) for v, kind in pairs))


def intrinsic(*takes: Kind) -> Callable[[Callable[..., Value]], Any]:
    return lambda build: Intrinsic(build, takes)


class Function:
    """A function at the top level of a module. `digest` stands for that module and for all that it imports.

    One that `is_inline` melts into its callers. `interleave` is how many vectors its loops work on at a time, or 0 to
    let LLVM choose.
    """

    def __init__(self, python: Callable[..., Any], is_inline: bool = False, interleave: int = 0) -> None:
        self.python, self.is_inline, self.interleave = python, is_inline, interleave
        self.__name__, self.__module__, self.__doc__ = python.__name__, python.__module__, python.__doc__
        self.digest = _digest_of(python.__module__)

    @property
    def syntax(self) -> ast.FunctionDef:
        found = _definitions(self.__module__).get(self.python.__qualname__)
        if found is None:
            raise Unsupported(f"{self.python.__qualname__} must stand at the top level of a module's file")
        return found

    @property
    def result(self) -> Kind:
        """The narrowest type that it returns, or None if no annotation tells."""
        return NAMED.get(getattr(self.python.__annotations__.get("return"), "__name__", ""))


@functools.cache
def _digest_of(module: str) -> str:
    return source_digest([module])


@functools.lru_cache(maxsize=64)
def _definitions(module: str) -> dict[str, ast.FunctionDef]:
    return {node.name: node for node in ast.parse(source_text(module)).body if isinstance(node, ast.FunctionDef)}
