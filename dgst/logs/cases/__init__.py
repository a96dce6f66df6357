"""Reads logs with several rows for one customer: event logs, and tickets with a row for each update."""
