"""The solver counts time from 0, while the time in a user's formulas may start elsewhere."""

#: If a job sets this key, a parameter of the same name holds it, and `t` in a formula means T_START + t.
T_START = "solver.t_start"
