"""Models whose offspring are spread out, solved for their density on panels."""
