"""These modules turn a selection into PyMC distributions, models and step methods."""
