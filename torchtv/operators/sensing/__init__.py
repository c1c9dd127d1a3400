"""Compressive sensing: random transforms, matrices and coded masks."""
