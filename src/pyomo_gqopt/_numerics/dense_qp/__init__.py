"""Compiled solvers for a sequence of dense convex programs that share their matrices."""
