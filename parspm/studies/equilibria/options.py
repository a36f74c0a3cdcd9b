"""The keys of `[equilibria]`."""

from parspm.equilibria.question import ParameterRange, Question
from parspm.inputs.section import Section
from parspm.job.axes import parameter_named
from parspm.job.study import Context
from parspm.model.terms import expressions_in

# Rounding bounds the tolerance from below, and the validity of the error estimate from above.
_TIGHTEST, _LOOSEST = 1e-10, 1e-2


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
    question.check()
    if key == "trait":
        with section.at(key):
            question.check_trait()
    return question


def _read_range(section: Section, context: Context, evolves: bool) -> ParameterRange:
    section.allow("parameter", "start", "stop")
    equation = context.equation
    name = parameter_named(section, "parameter", section.text("parameter"), equation.parameters)
    section.note("parameter", name)
    if any(name in axis.columns for axis in context.axes):
        raise section.error("parameter", f"every task covers the whole range of {name}, so it cannot also be varied")
    if name not in equation.needs(*equation.dynamics, *expressions_in([s.states for s in equation.species])):
        raise section.error("parameter", f"no rate depends on {name}")
    start, stop = section.number("start"), section.number("stop")
    if not abs(stop - start) > 1e-6 * max(abs(start), abs(stop)):
        raise section.error("stop", "must differ from `start` by more than a millionth")
    return ParameterRange(name, min(start, stop), max(start, stop), evolves)
