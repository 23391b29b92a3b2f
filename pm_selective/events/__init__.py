"""What a selection implies for a target: queries, targets and the event that joins them."""
