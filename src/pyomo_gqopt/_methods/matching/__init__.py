"""Robust point matching: a search over the transformation, with an assignment at each node."""
