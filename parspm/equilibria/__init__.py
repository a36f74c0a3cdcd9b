"""Stationary states, solved for directly: their branches, their stability, and who can invade them.

`survey` is the entry. `numerics` and `discretisations` define their own terms, such as point, node, balance and field.
state: here mostly a stationary state of the whole model. A variable is an environment variable.
group: a smallest set of members (species and variables) that stays at zero once it is there, such as larva and adult.
resident, invader: a group that is present but could vanish; one that is absent. A resident's amount is its total.
gain: a number with the sign of an invader's growth rate when rare. A dependant is a group that only others keep going.
system: the equations for a state with given residents. It is a community of groups, or a coalition of atoms of traits.
test function: a number that changes its sign at a special point of a branch.
junction: where a branch loses residents and ends on another. A departure is where one begins on another.
compartment: the members of a species that stay at one fixed state. Lumping rewrites their number as a variable.
imbalance: an artificial death rate that holds a conserved total at its initial value, and is 0 in a solution.
idle state: a state of individuals that affects nothing, such as an age that is only recorded.
poll: a function that long work calls often, and that raises if the task is to stop.
"""
