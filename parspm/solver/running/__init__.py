"""Run a compiled model, so that it can be stopped, saved and continued."""
