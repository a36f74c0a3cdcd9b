"""Compiled code that every model shares."""
