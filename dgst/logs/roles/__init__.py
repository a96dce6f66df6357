"""Which column plays which role, and what to offer where that is unclear."""
