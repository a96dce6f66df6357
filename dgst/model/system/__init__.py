"""How the work gets done: capacity, patience, the order of service, and speed under load."""
