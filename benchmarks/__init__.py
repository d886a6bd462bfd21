"""Benchmarks against published optima and other solvers. See README.md here."""
