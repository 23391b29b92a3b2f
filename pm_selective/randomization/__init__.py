"""The randomizations, one a file."""
