"""What is estimated from a design before or beside any selection: fits, sigma, and doubts."""
