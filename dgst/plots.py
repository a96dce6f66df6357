"""Figures of a model on a log."""
