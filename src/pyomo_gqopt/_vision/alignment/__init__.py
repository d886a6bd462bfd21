"""Aligning two point sets."""
