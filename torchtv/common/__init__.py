"""What every layer shares: checks, tensor helpers and what PyTorch keeps private."""
