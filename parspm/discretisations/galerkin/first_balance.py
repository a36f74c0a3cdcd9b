"""Set up the first balance of a model whose state is a density, in one state or in several."""

from parspm.discretisations.balance import Balance
from parspm.discretisations.galerkin.mesher import Mesher
from parspm.discretisations.galerkin.refinement import DegreeRefinement, PanelRefinement
from parspm.numerics.failure import Unsolved


def first_balance(mesher: Mesher) -> Balance:
    """Return the balance on the first grids."""
    if mesher.model.equation.axes == 1:
        return PanelRefinement(mesher, mesher.first_grids())
    balance = DegreeRefinement(mesher, mesher.first_grids())
    if balance.size > (most := balance.most_nodes[1]):
        raise Unsolved(f"the rates' features need {balance.size:,} nodes, and the limit is {most:,}")
    return balance
