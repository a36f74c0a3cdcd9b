"""A numba compiler for users' rates, in which a power of whole numbers has the value that Python gives it.

numba computes such a power in 64-bit integers, so that `2**-k` is 0 and `10**20` wraps round. Here the base is made a
real first. This follows "Customizing the Compiler" in numba's manual.
"""

import operator
from typing import Any

from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import FixupArgs


def _is_power(statement: Any) -> bool:
    if not (isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr)):
        return False
    return statement.value.op in ("binop", "inplace_binop") and statement.value.fn in (operator.pow, operator.ipow)


@register_pass(mutates_CFG=False, analysis_only=False)
class _MakeBasesReal(FunctionPass):
    """Turn each `base ** exponent` into `(base * 1.0) ** exponent`."""

    _name = "parspm_make_bases_real"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            statements = []
            for statement in block.body:
                if _is_power(statement):
                    power, place = statement.value, statement.loc
                    one, base = (block.scope.make_temp(place) for _ in range(2))
                    statements.append(ir.Assign(ir.Const(1.0, place), one, place))
                    statements.append(ir.Assign(ir.Expr.binop(operator.mul, power.lhs, one, place), base, place))
                    power.lhs = base
                statements.append(statement)
            block.body = statements
        return True


class RealPowers(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_MakeBasesReal, FixupArgs)
        passes.finalize()
        return [passes]
