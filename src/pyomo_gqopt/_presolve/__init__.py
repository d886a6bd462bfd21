"""Reversible presolve steps."""
