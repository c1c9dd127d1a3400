"""Operators made of functions, of other libraries' operators, or of each other."""
