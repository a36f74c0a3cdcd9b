"""Numerical methods that know nothing of populations.

A point is one vector of unknowns and then parameters. Its scales are the magnitudes in which its entries are measured.
A branch is a curve of solutions along a parameter. A node is a computed point of it, with its tangent, and a chord
joins two nodes. A root of a spectrum is an eigenvalue, a pair is two conjugate ones, and a root's growth is its signed
distance from the boundary of stability. A panel is an interval on which a function is one polynomial.
"""
