"""Many independent problems at once, each a row of the same tensors. Start at loop.py."""
