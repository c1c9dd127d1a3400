"""From raw files to a trained network and a table."""
