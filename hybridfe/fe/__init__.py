"""Finite elements on the user's mesh: spaces, constraints, compiled problems and factorization."""
