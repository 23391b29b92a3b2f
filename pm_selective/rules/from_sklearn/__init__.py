"""Selections that scikit-learn has made already."""
