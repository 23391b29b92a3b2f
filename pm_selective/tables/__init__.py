"""The table that the user gets: what it says of itself, and how it prints."""
