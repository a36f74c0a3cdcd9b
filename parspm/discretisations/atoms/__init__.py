"""Traits that neither move nor mutate, whose stationary states are a few atoms.

A trait is a value of the one state x, and its fitness is its growth rate per head, which is minus its mortality. The
residents are the atoms that are present. A window is the part of a domain in which traits matter (see `windows`).
"""
