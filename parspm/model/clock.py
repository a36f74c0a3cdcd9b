"""A run counts time from 0. The user's clock may start elsewhere."""

#: Where a job sets that key, this parameter holds it, and `t` in a formula means T_START + t.
T_START = "solver.t_start"
