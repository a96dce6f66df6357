"""Sampling the work of customers who have no duration yet."""
