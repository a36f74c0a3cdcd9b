"""This package parses a job's formulas and checks them, to make an `Equation`."""
