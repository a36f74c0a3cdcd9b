"""A model as equations in finitely many unknowns."""
