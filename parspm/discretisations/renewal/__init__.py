"""Renewal equations for models with finitely many birth states, solved along one life history from each.

The formulation is that of Diekmann, Gyllenberg and Metz (2003).

life: the course of a cohort's states and survival with age, from one birth state in a constant environment. To trace
    it is to integrate that in panels of age. It ends when the cohort has died out, or leaves by a threshold or an end.
yield: what an individual adds to an integral or a birth rate, per unit of age. An exit yield is added on leaving.
switch: a jump or kink of a formula. A mode records which side holds, and a guard turns negative when that changes.
characteristic function: a determinant whose roots are the eigenvalues. Its argument λ is called an exponent, and its
    unit is the inverse of the longest delay. A line is a vertical one in the complex plane, given by its real part.
pack: a short vector of numbers that the processor works on at once (see `native.packs`).
"""
