"""Service times that nobody recorded: what was observed instead, and how a queue would have given it."""
