"""Renewal equations for models with finitely many birth states, solved along one life history from each.

The formulation is that of Diekmann, Gyllenberg and Metz (2003).
"""
