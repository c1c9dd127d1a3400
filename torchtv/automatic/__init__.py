"""`reconstruct`: choosing the method, the noise level and μ."""
