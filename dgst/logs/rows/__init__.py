"""Turns a table with roles into customers, with every row accounted for."""
