"""Journals, the HDF5 writer and the reader."""
