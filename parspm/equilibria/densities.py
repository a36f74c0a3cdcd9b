"""The first balance of a model whose state is a density, in one state or in several."""

from collections.abc import Mapping, Sequence

from parspm.discretisations.balance import Balance
from parspm.equilibria.profiles.density import Density
from parspm.equilibria.profiles.model import ProfileModel, profile_model
from parspm.equilibria.reach import Method
from parspm.equilibria.volumes.model import VolumeModel, volume_model
from parspm.equilibria.volumes.volume import Volume
from parspm.model.equation import Equation
from parspm.numerics.failure import Unsolved


def compiled(method: Method, equation: Equation, followed: str | None) -> ProfileModel | VolumeModel:
    return volume_model(equation, followed) if method is Method.VOLUMES else profile_model(equation, followed)


def first_balance(
    model: ProfileModel | VolumeModel, parameters: Mapping[str, float], values: Sequence[float]
) -> Balance:
    """`values` are a few of those that the followed parameter will take."""
    known = [model.inputs.at(value, parameters) for value in values]
    if not isinstance(model, VolumeModel):
        return Density(model, parameters, model.first_meshes(known))
    volume = Volume(model, parameters, model.first_grids(known[len(known) // 2]))
    if volume.size > volume.most_nodes:
        raise Unsolved(f"the rates' features need {volume.size:,} nodes, and the limit is {volume.most_nodes:,}")
    return volume
