"""Exact solvers of penalized regressions."""
