"""The best of some candidate models."""
