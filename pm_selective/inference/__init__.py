"""Inference methods, one a file: an event in, a table out. Each file defines a `Method`."""
