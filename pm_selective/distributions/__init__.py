"""The PyMC distributions. Each is imported from its own module, on first use."""
