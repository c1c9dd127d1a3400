"""What runs a solver: the loop, the stopping rules, batching, progress and `Solution`."""
