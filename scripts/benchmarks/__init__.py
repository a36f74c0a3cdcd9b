"""The sections of benchmark.py. Each yields lines of text."""
