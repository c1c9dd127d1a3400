"""From what an instrument records to measurements and an operator."""
