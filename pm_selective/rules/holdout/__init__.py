"""Any selector, with inference from what it did not see."""
