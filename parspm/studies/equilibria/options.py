"""The keys of `[equilibria]`."""

from parspm.equilibria.evolution import Evolution
from parspm.equilibria.formulation import Formulation, ParameterRange
from parspm.equilibria.question import Question
from parspm.inputs.section import Section
from parspm.job.axes import parameter_named
from parspm.job.study import Context
from parspm.model.terms import expressions_in

# Rounding bounds the tolerance from below, and the validity of the error estimate from above.
_TIGHTEST, _LOOSEST = 1e-10, 1e-2
# Across a narrower range, as a share of its ends, the steps along a branch would drown in rounding.
_LEAST_RANGE = 1e-6


def read_question(section: Section, context: Context) -> Question:
    section.allow("follow", "trait", "tolerance", "stability")
    if "follow" in section and "trait" in section:
        raise section.error("trait", "give either `follow` or `trait`, and put the other parameter in [sweep]")
    tolerance = section.number("tolerance", 1e-8, positive=True)
    if not _TIGHTEST <= tolerance <= _LOOSEST:
        raise section.error("tolerance", f"must be between {_TIGHTEST:g} and {_LOOSEST:g}, not {tolerance:g}")
    key = next((key for key in ("follow", "trait") if key in section), None)
    followed = _read_range(section.section(key), context, key == "trait") if key else None
    question = Question(context.equation, followed, tolerance, section.flag("stability", True))
    formulation = question.formulation()
    if key and followed:
        _check_effect(section.section(key), formulation, followed.parameter)
    if key == "trait":
        with section.at(key):
            Evolution(formulation, tolerance)
    return question


def _check_effect(section: Section, formulation: Formulation, name: str) -> None:
    equation = formulation.equation
    if name not in equation.needs(*equation.dynamics, *expressions_in([s.states for s in formulation.written.species])):
        raise section.error("parameter", f"no rate depends on {name}")


def _read_range(section: Section, context: Context, evolves: bool) -> ParameterRange:
    section.allow("parameter", "start", "stop", "at", "scale")
    name = parameter_named(section, "parameter", section.text("parameter"), context.equation.parameters)
    section.note("parameter", name)
    if any(name in axis.columns for axis in context.axes):
        raise section.error("parameter", f"every task covers the whole range of {name}, so it cannot also be varied")
    start, stop = section.number("start"), section.number("stop")
    if not abs(stop - start) > _LEAST_RANGE * max(abs(start), abs(stop)):
        raise section.error("stop", "must differ from `start` by more than a millionth")
    low, high = sorted((start, stop))
    is_logarithmic = section.choice("scale", ("linear", "log"), "linear") == "log"
    if is_logarithmic and low <= 0:
        raise section.error("scale", "a logarithmic range must be positive")
    at = sorted(set(section.numbers("at").tolist())) if "at" in section else []
    for value in at:
        if not low <= value <= high:
            raise section.error("at", f"{value:g} is not between `start` and `stop`")
    return ParameterRange(name, low, high, evolves, at, is_logarithmic)
