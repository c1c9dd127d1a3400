"""What comes from the data: the noise, μ, and the slips."""
