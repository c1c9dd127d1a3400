"""What runs an algorithm: the loop, the stopping rules, batching, progress and `Solution`."""
