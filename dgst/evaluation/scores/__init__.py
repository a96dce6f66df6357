"""The numbers that say how good a model is."""
