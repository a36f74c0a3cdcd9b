"""Give compiled code a `lattice` of all possible positions and `low_rank` matrices, while the positions stay fixed."""

from collections.abc import Mapping

import numpy as np

from parspm.arrays import Floats
from parspm.codegen import work as w
from parspm.solver.fast.lattice import Lattice, make_lattice
from parspm.solver.fast.low_rank import stored_matrix
from parspm.solver.running.workspace import Workspace
from parspm.solver.settings import Settings
from parspm.solver.setup.initial import Start


class FixedPositionCache:
    def __init__(
        self,
        space: Workspace,
        parameters: Mapping[str, float],
        settings: Settings,
        start: Start,
        on_lattice: bool,
        steps: int,
    ) -> None:
        self._space, self._parameters, self._steps = space, parameters, steps
        self._is_on_grid = settings.variant.reconstruction.is_on_grid
        self._positions: dict[int, tuple[Floats, Floats]] = {}
        self._lattice: Lattice | None = None
        if on_lattice:
            species = space.program.equation.species[0]
            self._lattice = make_lattice(species, start.measures[0], parameters, settings.cells, settings.every)
        #: Each species' states and masses at the start.
        self.first_particles = list(start.particles)
        if self._lattice:
            self.first_particles = [(self._lattice.nodes, self._lattice.masses)]

    def attach(self) -> None:
        """Point the workspace at the lattice and the matrices. Rebuild a matrix if its positions have changed."""
        space, program = self._space, self._space.program
        if self._lattice:
            space.point(w.LATTICE, self._lattice.cell_of_node)
            for k, (nodes, shares) in enumerate(self._lattice.links):
                space.work[program.registers[f"lattice points {k}"]] = nodes.shape[1]
                space.point(program.registers[f"lattice nodes {k}"], nodes)
                space.point(program.registers[f"lattice weights {k}"], shares)
        elif self._is_on_grid:
            return
        for (name, target), register in program.matrices.items():
            observable = program.equation.observables[name]
            x, y = (space.particles(program.populations[i])[0].copy() for i in (target, observable.species))
            if register not in self._positions or not all(map(np.array_equal, self._positions[register], (x, y))):
                self._positions[register] = x, y
                space.point(register, stored_matrix(observable.formula, x, y, self._parameters, self._steps))

    def detach(self) -> None:
        for register in (w.LATTICE, *self._space.program.matrices.values()):
            self._space.point(register, None)
