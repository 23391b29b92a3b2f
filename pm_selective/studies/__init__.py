"""Running an analysis many times: on simulated data, fresh draws, or many responses."""
