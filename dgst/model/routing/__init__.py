"""What is learned of a network beyond its queues: pools, routes and delays."""
