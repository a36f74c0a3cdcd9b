"""Operators adapt the code that they write to these properties of the chosen methods. `methods` adds the behaviour."""

from dataclasses import dataclass

from parspm.model.equation import Equation


class SchemeTraits:
    #: Whether a step adds one generation of offspring straight to the population, as `fast.lattice` needs.
    suits_lattice = False
    #: Whether it keeps its order at jumps and edges. Then the steps and the initial density's cells are cut where a
    #: rate jumps, those cells follow the mass, and samples read particles as cells.
    fits_features = False


class ReconstructionTraits:
    #: Whether it replaces every species' particles, whatever their number.
    is_unconditional = True
    #: Whether it keeps the number of particles in bounds at all.
    limits_count = True
    #: Whether its particles lie on one grid.
    is_on_grid = False
    #: Whether cohorts that have converged are merged between steps.
    merges_cohorts = False


@dataclass(frozen=True)
class VariantTraits:
    scheme: SchemeTraits
    reconstruction: ReconstructionTraits
    fast_paths: bool

    def fixes_positions(self, equation: Equation, index: int) -> bool:
        """Tell whether the species' particles neither move, nor are added, nor are reconstructed."""
        is_inert = equation.stands_still(index) and not equation.species[index].diffuses
        return is_inert and not self.reconstruction.is_unconditional
