"""Compiling, storing and launching the loops."""
