"""Staffing, which turns a model and a waiting target into servers and shifts."""
