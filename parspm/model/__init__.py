"""Formulas, checked and parsed into a model."""
