"""Selection rules, one a file: data in, queries out."""
