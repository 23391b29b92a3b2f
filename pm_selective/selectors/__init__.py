"""Selectors that are ready to pass to `holdout`."""
