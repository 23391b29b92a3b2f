"""Checking coverage by simulation."""
