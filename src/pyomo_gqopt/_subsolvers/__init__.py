"""Solvers of linear, convex and semidefinite subproblems."""
