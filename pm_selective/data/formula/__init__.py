"""Formulas: their text, their fitted terms, and the columns that they make of a table."""
