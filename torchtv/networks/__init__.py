"""The networks, their common base, and their files."""
