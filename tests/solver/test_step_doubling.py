"""Step control leaves out the species' masses, and nothing else, when it asks whether a linear model has settled."""

from pathlib import Path
from types import SimpleNamespace

from parspm.inputs.section import DataFiles, Section
from parspm.model.reading import read_equation
from parspm.solver.planning.step_doubling import StepDoubling


def test_the_shape_includes_an_environment_variable_whose_name_starts_with_mass():
    model = {"domain": [0, 1], "initial": "1", "environment": {"massif": {"rate": "1", "initial": 1}}}
    equation, _ = read_equation(Section({"model": model}, "", DataFiles(Path())))
    doubling = StepDoubling(SimpleNamespace(equation=equation))
    before = {"mass": 1.0, "mean": 0.5, "variance": 0.1, "massif": 1.0}

    assert doubling.change(before, before | {"mass": 2.0}) == 0.5
    assert doubling.change(before, before | {"mass": 2.0}, shape_only=True) == 0
    assert doubling.change(before, before | {"massif": 2.0}, shape_only=True) == 0.5
