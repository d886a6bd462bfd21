"""Warm-started LPs, for the nodes of a search."""
