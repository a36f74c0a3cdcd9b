"""A measure is a set of weighted particles. This package has their distances, reconstructions, densities and peaks."""

from parspm.measures.density import Density
from parspm.measures.distances import METRICS, flat, paper, rho, w1
from parspm.measures.joint import JointMeasure
from parspm.measures.measure import Measure
from parspm.measures.peaks import find_peaks
from parspm.measures.readout import Readout
from parspm.measures.reconstruction import equal_mass, fixed_location, moments

__all__ = [
    "METRICS",
    "Density",
    "JointMeasure",
    "Measure",
    "Readout",
    "equal_mass",
    "find_peaks",
    "fixed_location",
    "flat",
    "moments",
    "paper",
    "rho",
    "w1",
]
