"""Spatial branch and bound on linear relaxations, for any problem."""
