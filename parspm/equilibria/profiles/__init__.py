"""Fits the meshes of a density to its stationary states."""
