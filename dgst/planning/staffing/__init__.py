"""From a model and a waiting target to servers and shifts."""
