"""Learning and running the system that does the work: capacity, patience, the order of service and speed."""
