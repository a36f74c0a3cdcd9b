"""These compiled kernels are shared by every model.

`x` and `m` are the rows of states and masses of `count` particles, of which the first `atoms` are true point masses.
Rows lie `stride` items apart, and `spare` is a block of rows to work in. An argument named `…_at` is an address.
`axes` counts the states, `scratch` is a small array to work in, and `codegen.work` gives the layout of `work`.
"""
