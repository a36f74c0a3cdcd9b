"""Set up the first balance of a model whose state is a density, in one state or in several."""

from collections.abc import Mapping, Sequence

from parspm.discretisations.balance import Balance
from parspm.discretisations.galerkin.meshing import first_grids
from parspm.discretisations.galerkin.rates import GalerkinModel
from parspm.discretisations.galerkin.refinement import DegreeRefinement, PanelRefinement
from parspm.numerics.failure import Unsolved


def first_balance(model: GalerkinModel, parameters: Mapping[str, float], values: Sequence[float]) -> Balance:
    """Return the balance on the first grids. `values` are a few of those that the followed parameter will take."""
    grids = first_grids(model, [model.inputs.at(value, parameters) for value in values])
    if model.equation.axes == 1:
        return PanelRefinement(model, parameters, grids)
    balance = DegreeRefinement(model, parameters, grids)
    if balance.size > (most := balance.most_nodes[1]):
        raise Unsolved(f"the rates' features need {balance.size:,} nodes, and the limit is {most:,}")
    return balance
