"""Describe a model in one line, so that a user can check that it was read as meant."""

from parspm.model.equation import Equation


def describe(equation: Equation) -> str:
    everyone = equation.species
    groups: dict[str, list[str]] = {}
    for species in everyone:
        groups.setdefault(" and ".join(species.space.axes), []).append(species.name)
    who = [f"{', '.join(names) or 'a population'} by {states}" for states, names in groups.items()]
    terms = {
        "growth": any(species.moves for species in everyone),
        "diffusion": any(species.diffuses for species in everyone),
        "births": any(not equation.is_transfer(birth) for birth in equation.births),
        "transfers": any(equation.is_transfer(birth) for _, birth in equation.channels),
        "immigration": equation.immigration,
        "pulses": equation.pulses,
        "an environment": equation.environment,
        "rates that vary in time": "t" in equation.drivers,
    }
    used = ", ".join(name for name, is_there in terms.items() if is_there)
    return "; ".join([*who, *([f"with {used}"] if used else []), *(["linear"] if equation.is_linear else [])])
