"""Lightning modules and the order in which they run."""
