"""Selectors that are ready to pass to `holdout`, and the columns that any selector may build."""
