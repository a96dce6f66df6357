"""Reads interval reports: a row for each half hour or day, with counts and perhaps a mean handling time."""
