"""Speed, memory and quality. Run a folder as `python -m benchmarks.NAME [TABLE ...]`."""
