"""From the cells of a column to numbers, lengths of time and moments."""
