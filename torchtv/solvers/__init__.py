"""One file per algorithm: its state and its step."""
