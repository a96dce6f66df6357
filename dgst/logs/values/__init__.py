"""Parses the cells of a column into numbers, lengths of time and moments."""
