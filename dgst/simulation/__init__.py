"""Futures, forecasts and replays from a fitted model."""
