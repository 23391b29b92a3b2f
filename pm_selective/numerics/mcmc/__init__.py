"""Samplers of log-concave densities on a box."""
