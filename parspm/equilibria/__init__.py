"""Stationary states, solved for directly: their branches, their stability, and who can invade them."""
