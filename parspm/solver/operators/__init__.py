"""Each operator writes the statements of generated code for one term of the equation. Schemes put them together.

These functions run once, when a model is compiled. Their `Expr` values stand for numbers that exist only at run time,
and a `Group` names the rows that hold some particles. An `index` is that of a species, and H is the step's length.
`codegen.program` defines rows, slots, registers and checks, and `model.terms` the kinds of births.
"""
