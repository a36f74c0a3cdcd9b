"""Traits that neither move nor mutate, whose stationary states are a few atoms."""
