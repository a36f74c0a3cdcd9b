"""A question about a model's stationary states."""

from collections.abc import Mapping
from dataclasses import dataclass

from parspm.equilibria.formulation import Formulation, ParameterRange
from parspm.model.equation import Equation


@dataclass(frozen=True, eq=False)
class Question:
    """What `[equilibria]` asks of the model as it is `written`, and whether it asks for `stability` too."""

    written: Equation
    followed: ParameterRange | None
    tolerance: float
    stability: bool

    @property
    def name(self) -> str | None:
        """The name of the parameter that is followed, if there is one."""
        return self.followed.parameter if self.followed else None

    def formulation(self, parameters: Mapping[str, float] | None = None) -> Formulation:
        """Formulate the model at a task's parameters, or at the job's own. Raises InputError if it is out of reach."""
        return Formulation(self.written, parameters or self.written.parameters, self.followed)
