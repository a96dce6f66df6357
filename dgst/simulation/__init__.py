"""Futures and predictions from a fitted model."""
