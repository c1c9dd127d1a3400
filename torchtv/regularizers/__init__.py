"""The priors Σ φ(Lu), one to a file, with what they share."""
