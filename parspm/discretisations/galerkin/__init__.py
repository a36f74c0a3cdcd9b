"""The nodal discontinuous Galerkin method (Hesthaven and Warburton 2008), for a density over one to three states.

Each axis is cut into panels, and the density is a polynomial in each product of panels. The unknowns are the masses at
the Gauss nodes: the density times the node's quadrature weight. Every term of the model is then a matrix applied to a
rate times the masses. `terms` lists those, and `meshed` makes a balance of them.

mesh, grid: the panels along one axis, between their edges; the product of one mesh for each axis.
order: here the number of nodes in a panel, which is the polynomials' degree plus 1.
stop: an atom at an edge where growth drops to zero, so that individuals pile up. It has a node of its own.
cut-off: where a mesh ends in an unbounded domain. A stop there holds the tail, which is all who are beyond it.
skeleton: the meshes that have edges only where the density may jump.
roughness: a panel's error as estimated from its last Legendre coefficients. Ripples are that error's oscillations.
"""
