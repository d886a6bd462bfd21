"""Heuristics that use successive linear programming (SLP) in place of a local NLP solver."""
