"""The nodal discontinuous Galerkin method (Hesthaven and Warburton 2008), for a density over one to three states.

Each axis is cut into panels, and the density is a polynomial in each product of panels. The unknowns are the masses at
the Gauss nodes: the density times the node's quadrature weight. Every term of the model is then a matrix applied to a
rate times the masses. `terms` lists those, and `meshed` makes a balance of them.
"""
