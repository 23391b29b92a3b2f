"""Whatever the user brings, turned into one checked design; estimates of the noise."""
