"""Compiled kernels and linear algebra on plain arrays. Imports nothing else from the package."""
