"""The lasso, and the cross-validation of its penalty."""
