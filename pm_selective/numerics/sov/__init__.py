"""Normal probabilities of boxes, by separation of variables."""
