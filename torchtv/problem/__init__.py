"""One checked problem: its input, layout, model and units."""
