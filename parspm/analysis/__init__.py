"""Compute across finished tasks, and offer that as `Results`."""
