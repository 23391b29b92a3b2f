"""Targets: what is estimated, and its covariance with the response."""
