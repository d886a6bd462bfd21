"""Searches in the space of the few directions in which the objective is concave."""
