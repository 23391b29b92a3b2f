"""Plots, which take and return matplotlib axes."""
