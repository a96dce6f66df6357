"""Deciding with a model: staffing, and the ranking of bottlenecks."""
