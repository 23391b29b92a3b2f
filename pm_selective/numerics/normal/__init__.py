"""The normal distribution in one and two dimensions, right in the tails."""
