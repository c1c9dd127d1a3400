"""Training a network on any loader, and scoring methods on it."""
