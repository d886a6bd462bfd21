"""Quadratic assignment and graph matching."""
